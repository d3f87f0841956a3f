"""What a trial is worth: the objective, and the acquisition functions."""
