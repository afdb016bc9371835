"""Sparse instances, and their components, skeletons, trees and graphs."""
