"""The functions of the formula language. Each call is compiled into numpy operations on whole columns."""
