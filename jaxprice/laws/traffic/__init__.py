"""Traffic: a layer over any law that follows its errors as trips finish.

Three things are followed. `city` filters the whole city's level. `recent` keeps each place's errors
of the last hours and days. `lasting` learns each place's level and spread, a day at a time.
`response` turns them into a change of the law's mixture, and `replay` runs them through time.
"""
