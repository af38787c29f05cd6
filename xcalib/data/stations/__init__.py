"""Station tables, as archives publish them and spreadsheets save them."""
