/* Goes through a subtree of the catalogue, breadth first. */
#pragma once

#include "predict/idmap.h"
#include "predict/predictor.h"

/*
 * Visits `top` and all below it, folders too, and returns false if stopped. Folders in `walked` are
 * passed over, and those that it enters are added.
 */
bool walk_tree(const struct predict_catalogue *catalogue, uint64_t top, struct idmap *walked,
	       predict_visit visit, void *context);
