"""The estimators behind `fit`. Everything here needs numpy and scipy."""

from ftguard._core.extras import require

require("numpy", "analysis")
require("scipy", "analysis")
