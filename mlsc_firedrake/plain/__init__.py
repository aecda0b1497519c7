"""The plain solver: the user's own discretisation, refined uniformly and solved by Firedrake.

It has no estimator, and shares nothing with the adaptive solver but the way from the user's methods to forms.
"""
