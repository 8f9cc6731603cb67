"""Files of events, as people save them."""
