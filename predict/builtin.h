/* The predictors that need no plug-in. */
#pragma once

#include "predict/predictor.h"

extern const struct predictor HOARD_PREDICTOR, LRU_PREDICTOR, NEIGHBOURS_PREDICTOR, RECENT_PREDICTOR;
