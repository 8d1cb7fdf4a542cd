"""Each group's part of EM, with fast paths for the models that have one."""
