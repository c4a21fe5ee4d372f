"""The meter that a model learns from the fares really charged, and follows as they change.

`charges` says which fares tell of the meter. `regression` fits a `kernel.Meter` to them, on the
host, and `tilt` corrects its mean. `following` repeats both a day at a time, and keeps what each
quote may know of them.
"""
