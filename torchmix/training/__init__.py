"""The EM loop, the search for good starts, and fits on several processes."""
