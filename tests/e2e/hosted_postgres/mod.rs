//! PostgreSQL as hosts run it.
