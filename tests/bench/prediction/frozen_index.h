/* A copy in memory of a catalogue that does not change. A replay makes thousands of plans, and SQL is slow.
 */
#pragma once

#include "predict/predictor.h"

struct frozen_index;

/* `source` must outlive it. Ids must be small, since they index an array. */
struct frozen_index *frozen_index_new(const struct predict_catalogue *source);
void frozen_index_free(struct frozen_index *index);

const struct predict_catalogue *frozen_index_view(const struct frozen_index *index);
