"""The numbers that decide what runs and what is warned of, each under the study that measures it.

`python -m benchmarks NAME` runs a study. Errors and shares of a field are relative, in L².
"""

import math

# Which stages run: the study `refinement`.

WHOLE_WALL = 0.95  # an observed share of the wall that counts as all of it
# Sensors this close, in scaled length or in radians of the data's short waves, can be spread along
# the wall for an error under 0.003.
CLOSE, CLOSE_RADIANS = 0.12, 2.0
# Carleman–Picard gives a useful start from this share of the wall, with sensors this many radians
# of the data's typical wave apart. With less it takes hundreds of CG steps to a useless field.
USEFUL_SHARE, USEFUL_RADIANS = 0.7, 2.5
WORTH_REFINING = 0.012  # an expected error that the second stage can usually halve
USEFUL_START = 0.5  # the expected error up to which the first stage's field starts the second
LONGEST_PHASE = 3000.0  # radians of the data's top frequency, after which the second stage stops

# How much of a field may lie above the band: the studies `shapes` and `refinement`.

SIMULATION_LOSS = 0.002
FIRST_STAGE_LOSS = 0.006  # about half of this shows in the error
SECOND_STAGE_LOSS = 0.003
# The shares of a user's `accuracy` that the band, the mesh with its time steps, and an unfinished
# iteration may take. Their squares add up to about 1. The studies are `rivals` and `solid`.
BAND_SHARE, MESH_SHARE, ITERATION_SHARE = 0.95, 0.3, 0.15
FORESEEN_SHARE = 0.5  # the default `accuracy`, over the error that noise and the band must leave
ABOUT = 1.25  # times `accuracy`: an expected error that counts as the one that was asked for

# The first stage under a rough `accuracy`: the study `roughness`.

# The share of the band that the mesh is made for, by dimension. In 2D the error soars under 0.4.
# Tetrahedra have nothing to spare, and an interval's mesh costs nothing.
LEAST_MESHED = {1: 1.0, 2: 0.5, 3: 1.0}
HARMLESS_MESHED = 0.75  # that share if no `accuracy` is given; it adds 0.3 % to Test 1's error
UNMESHED_PER_SPARED = 6.0  # the share of the field above that mesh's band, over that above the band
UNMESHED_IN_ERROR = 0.08  # how much of it shows in the error, and in the misfit
LEAST_TESTED = 0.35  # the share of the band in which the fit is tested
MOST_UNTESTED = 0.7  # of the field, which is half of its mass, above the band of the test of fit

# Which propagator the second stage takes: the study `stepping`.

MOST_EIGENMODES = 900  # a round then takes about three seconds, and wider bands go without them
FINE_SERIES = 800  # modes in all but 2 % of a series, from which eigenmodes are not tried first
WORTH_CHANGING = 0.7  # of the eigenmodes' expected error, under which another engine's fit is kept
MOST_CALIBRATED = 2500  # sensors; a dense matrix for their gains then takes most of a gigabyte

# The test of fit, the expected error and the warnings: the study `trust`.

# What the mesh, the band's edge and the time steps leave unexplained of the readings in the band,
# by dimension. The flux at a point of a tetrahedron's face is much the roughest.
ALLOWANCE = {1: 0.012, 2: 0.012, 3: 0.03}
MISFIT_TO_ERROR = 2.5  # the field's error over the excess misfit, for a wrong q or potential
NUMERICAL_ERROR = 0.0012  # what the mesh and the steps add to the error
DOUBTFUL = 0.025  # the expected error from which a result is warned of; the true one may be double
USELESS = 0.1  # the error from which a warning says that the data cannot determine the field
UNRESOLVED = 0.02  # the share of a field outside the band from which that is warned of
MESH_REACH = 1.3  # a mesh carries this times the frequency that it was made for, to a per cent
ALIASING = 0.8  # of Nyquist's frequency, beyond which a spectrum's tail folds back
SPARSE = 1.3 * math.pi  # radians between sensors; over π, as flux is weak at grazing incidence
NOISY = 0.5  # the share of noise in the readings from which it is named as the cause of an error
# A sensor disagrees with a fit if its residual is so many times its noise, and the other sensors'.
OFF_NOISE, OFF_OTHERS = 2.5, 3.0
GROSS = 40.0  # squared deviations from which an outlier is named
VISIBLE = 0.05  # of the readings' size: the least residual for which a sensor or a sample is named

# When a fit has ended, and how long the search for a better one goes on: the study `refinement`.
# Work counts operations, of which a core does about 10⁹ a second.

SETTLED = 0.004  # of the posterior's variance: a step under a dense curvature that ends a round
# A round without a matrix ends when its last steps gain this share of the unknowns' number in χ²,
# and this share of the misfit that is not noise.
GAINED, GAINED_OF_EXCESS = 0.01, 0.01
UNSETTLED = 0.05  # a last round that changed the field by more has not converged
SETTLED_CHANGE = 0.1  # of the field, up to which a converged round ends a fit without a matrix
EXACT_WORK = 6e11  # floating-point operations that an exact Jacobian may take: a few seconds
# Further tries get eight times the first fit's work, within these bounds. That is the patience.
LEAST_PATIENCE, MOST_PATIENCE = 3e9, 4e10
SURE_ROUNDS, OVERTIME = 4, 3.0  # after so many rounds, a fit ends at this times the patience
DRAWS_WORK = 2e9  # after which no further draw from the posterior is begun
GENTLE = 1.5  # radians of the peak's nonlinear phase under which a record has no false minima
HOPELESS = 0.08  # an excess misfit on a part of the record that the rest will not mend
PLAUSIBLE = 0.04  # a misfit in the band that is too small for a false minimum's
COLOURED = 0.03  # a coloured noise in the band that is large enough to be a false minimum's misfit
DIFFERENT = 0.1  # the distance at which two fields are two answers
MOST_OFF = 0.2  # of the sensors may disagree with a fit before the fit itself is in doubt

# How the band widens: the studies `refinement` and `wideband`.

FIRST_LOSS = 0.2  # of the sharpest frame's modulus may lie beyond the first band
SPECTRUM_LOSS = 0.01  # the same for frames of the spectrum, which show the band itself
PLENTY = 0.01  # a share beyond the band that is not worth the cost of a wide band's next rung
NARROWING = 0.8  # to which a wider band must lower what is unresolved
LEAST_WIDENING = 1.05  # the factor on the band limit that is worth another fit
FADING = 2.0  # e-foldings that a damped wave may lose on its way from the middle to the wall

# The search for the cause of a misfit, and the unknown terms: the study `causes`.

TELLING = 6.0  # standard deviations by which a fall of the loss must exceed chance
HINT = 2.0  # those of an excess misfit that fails no test, but is worth a search for its cause
WILD = 0.3  # an excess misfit of which a Newton step tells nothing
MENDED = 0.15  # the most that a mended fit may leave, beyond the noise that the readings show
HARMLESS = 0.01  # a change of the field that is not worth a second fit
MOST_TRIED_SENSORS = 600  # whose gains or offsets are tried as a cause
MOST_LEFT_OUT = 3  # runs that are left out in turn, the worst first
AS_WELL = 0.9  # the share of one unknown's fall of the loss with which another rivals it
ODD_RUN = 4.0  # times the others' misfit: that of a run which contradicts them
SUPPORTED = 4.0  # standard deviations by which a higher order of dispersion must differ from zero
NOTICEABLE = 0.02  # by which it must change the readings, which the mesh's own error does not
UNDETERMINED = 0.05  # of a term's scale: a deviation of half the first guess of a parameter
INVOLVED = 0.1  # a term's share of an undetermined combination, from which it is named
ALIGNED = 0.3  # the share of the discretisation's error that looks like a change of one unknown

DOFS_A_RANK = 2500  # whose work is about what every rank repeats: the study `ranks`

# A camera's frames: the study `camera`.

FINE_FRAMES = 300  # modes in the frames' detail, from which eigenmodes are not tried first
WIDER_BAND_GAIN = 0.04  # by which a wider band must lower the error of the frame that is left out
PREDICTION_TO_ERROR = 0.7  # the field's error over that frame's
POOR_PREDICTION = 0.15  # that frame's error, from which a result from images is warned of
DOUBTFUL_FRAMES = 0.11  # the same for the expected error, most of which lies where it is dark
AGREEING, GOOD_START = 1.15, 0.15  # two starts that fit this alike, and this well, have met
FAR_BEHIND = 3.0  # the factor on a stage's least misfit at which a start is given up
FRESH_STARTS = 4  # that are tried before any fit is shaken
FEWEST_STARTS, MOST_STARTS = 6, 24  # of a phase retrieval whose fits leave more than noise
FEWEST_FRAMES = 3  # of intensity, under which none can be left out to check a fit
DARK = 0.03  # of the largest modulus; a field's parts are the connected regions above it
UNDECIDED = 0.2  # of a loss's freedoms and of its excess: a difference that decides nothing
STARTS_WORK = 7e9  # after which no further start is tried, if the best one is good
AS_GOOD = 1.1  # times a misfit; a few bright pixels decide it, so it scatters by so much
EVEN_BY_CHANCE = 1e-3  # that a camera which only shakes moves so evenly; under it, that is a tilt
STEEP = 0.25  # the sine of a beam's typical angle, from which the paraxial equation fails
ODD_FRAME = 2.0  # times the misfit of any other frame: that of one which is named
MOSTLY_SATURATED = 0.4  # of a frame's light, from which saturation is named as a cause
