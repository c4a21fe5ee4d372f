"""Refinement: a small neural network over any law, which corrects its level, spread and tail.

A law adds up effects. The network learns what depends on several things at once, such as a distance
that is too short for its two zones, and it is where a user's features act.

Quoting is a pure JAX function: `inputs` describes each trip, `perceptron` turns that into a few
corrections, and `reshaping` applies those to the law's mixture. `layer` holds the parts together.
Learning goes on a day at a time: `training` takes the gradient steps, `feedback` steers the loss
ratio back to 1, and `learner` holds the state of both.
"""
