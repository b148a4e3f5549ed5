"""Period life tables: `closing` chooses which rates a law gives, `rows` works them out, and `job` puts it together."""
