"""What a solve keeps track of, in parts that are handed out one by one."""
