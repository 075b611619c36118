"""The model families, a folder for each. `torchstock.families` lists them."""
