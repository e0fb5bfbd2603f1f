"""Each library's models, and the jobs that are timed.

A job is a function of a seed and some options. It does whatever is not to be timed, and returns
a function of no arguments, which does the work and gives one number as its answer.
"""
