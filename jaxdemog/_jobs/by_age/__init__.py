"""Tables by age: life tables, fertility tables and their like."""
