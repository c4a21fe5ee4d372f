"""Traffic: a layer over any law that follows its errors as trips finish.

Three things are followed. `city` filters the whole city's level. `recent` keeps each place's errors
of the last hours and days. `lasting` learns each place's level and spread, a day at a time.

Learning is ragged, and runs on the host: `state` takes one day's step, and `replay` runs those
steps through time. Quoting is a pure JAX function: `evidence` looks up what was known of each trip,
and `response` turns that into a change of the law's mixture. `layer` holds the parts together.
`feed` runs all of a model's layers through the same trips, and `progress` says how far it has come.
"""
