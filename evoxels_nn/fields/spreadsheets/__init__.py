"""Tables of text, as spreadsheets and instruments save them, and the curves in them."""
