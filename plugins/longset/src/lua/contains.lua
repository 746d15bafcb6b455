return length > 0 and find(1) and 1 or 0
