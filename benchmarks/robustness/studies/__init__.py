"""Random problems that combine the features of real studies, with an oracle of their own."""
