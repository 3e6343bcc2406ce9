"""One class for each kind of data, and their likelihoods."""
