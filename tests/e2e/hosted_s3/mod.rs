//! Object stores as hosts run them.
