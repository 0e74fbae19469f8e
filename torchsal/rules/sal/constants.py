"""The numbers that SAL was tuned with, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """SAL's tuning. Lengths are steps for each synapse, in units of the refractory time τ."""

    # A phase.

    #: With ordinary weights, this many steps of the calibrated rule add 1 to (|B| / |W − B|)².
    ordinary_cost: int = 700
    #: An update of this length keeps up with a moving W, and outweighs the cost of setting it up.
    usual_update: int = 2048

    # The schedule. A gap is |W − B| / |B|.

    #: The optimizer steps between two checks of a layer's gap. A check on every step would add a
    #: tenth to the training of a small perceptron, and make the host wait for a GPU each time.
    check_every: int = 5
    #: The default of ``every``, without and with following.
    usual_every: tuple[int, int] = (50, 200)
    #: The default tolerance likewise. A B that follows keeps its gap, so it pays to close it well.
    usual_tolerance: tuple[float, float] = (15.0, 5.0)
    #: A following B on a chip gains from each later phase, so this angle needs no warning.
    near_enough_to_follow: float = 15.0
    #: The steps that ``align`` spends on each layer at least, over all rounds of its tiles.
    align_steps: int = 160_000
    #: The weights that show how far a layer has moved. They tell it to within a few percent.
    sampled_weights: int = 2048
    #: The cosine between the gap that a phase leaves and W's next steps. It is above 0 because B
    #: lags behind in the direction in which W is heading.
    lag_cosine: float = 0.15
    #: A gap is kept this share below the tolerance, since spikes only estimate it. A small layer's
    #: estimate is worse, and it gets up to the second share on top.
    limit_margin: float = 0.06
    small_layer_margin: float = 0.15
    #: A phase aims at this share of that limit, so that a cast to bfloat16 does not bring another.
    aim_below_limit: float = 0.97
    #: Beyond this gap, one update cannot tell how long it has to be, since G is far from linear.
    lost_gap: float = 0.7
    #: A layer saves up at most this many usual updates, however low the tolerance.
    most_saved: int = 64
    #: The optimizer steps after which a trained layer gets an update in any case.
    longest_wait: int = 1000

    # The time budget.

    #: Simulating a synapse for one step takes the CPU kernels as long as this many multiply-adds of
    #: a large matrix product. We measured 1.5, and leave room for products that run faster.
    cost_of_a_step: int = 2
    #: Setting up a layer's update takes as long as simulating one tile for this long.
    setup_steps: int = 4096
    #: A lag harms a residual network's training as much as noise of this many times its size.
    lag_weight: float = 5.0
    #: To catch up with W, an update may leave as much noise as W moves in so many optimizer steps.
    noise_for_speed: float = 25.0
    #: That noise stays under this share of the tolerance, which leaves room for W's next steps.
    noisiest_share: float = 0.8
    #: Below this share of the tolerance, a smaller angle does not change how a model learns.
    harmless_share: float = 1 / 3
    #: The budget makes an update at most this many times as long as usual.
    most_bought: int = 16


CONSTANTS = Constants()
