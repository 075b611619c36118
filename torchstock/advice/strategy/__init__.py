"""Management strategy evaluation of a stock by age, from parts that a user can replace."""
