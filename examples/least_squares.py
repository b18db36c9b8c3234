"""An optimiser of your own: SciPy's trust-region least squares. See docs/methods/optimizers.md.

python run_omc.py --model examples/air_conditioning.py --optimizer examples/least_squares.py:trust_region
"""

from scipy.optimize import least_squares


def trust_region(search):
    # omc-mpi counts the simulations, keeps the best θ, and ends the search once that is within ε.
    return least_squares(
        search.residuals,
        search.start,
        jac=search.jacobian,
        bounds=(search.lower, search.upper),
        x_scale=search.scale,
        ftol=1e-4,
        xtol=None,  # This test and the next depend on the units of θ.
        gtol=None,
    )
