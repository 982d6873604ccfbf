"""From the text of constraints to the pieces of the region that they allow."""
