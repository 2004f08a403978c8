"""A scan as a whole: all its properties, with error bars, a report and an export."""
