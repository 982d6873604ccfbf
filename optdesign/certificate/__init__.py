"""The highest point of a sensitivity function, and the efficiency bound that follows from it."""
