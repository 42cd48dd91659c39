"""The layer through which the rest of the package uses Lightning.

It covers Lightning's two package names, the differences between its versions, and every use or patch of its private
attributes.
"""
