"""Random problems that pair the features of real studies, with an oracle of their own."""
