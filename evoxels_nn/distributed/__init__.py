"""A volume that is split over processes: who holds which part, and how they talk."""
