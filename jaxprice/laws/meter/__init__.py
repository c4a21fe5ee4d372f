"""The meter that a model learns from the fares really charged, and follows as they change.

`charges` says which fares tell of the meter. `regression` fits a `kernel.Meter` to them, on the
host, `tilt` corrects its mean, and `odds` finds the trips that are often charged off it.
`following` repeats those a day at a time, and keeps what each quote may know of them.
"""
