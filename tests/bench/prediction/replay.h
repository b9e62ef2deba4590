/*
 * Replays a trace with no network. Every open reads its whole file. Staging takes the time that it would
 * on a 60 ms, 50 Mb/s link, and a miss holds the reader up for as long.
 */
#pragma once

#include "predict/policy.h"
#include "tests/bench/prediction/trace_file.h"

struct replay {
	const struct predict_catalogue *catalogue;
	GArray *rows; /* with their ids */
	uint64_t quota;
	uint64_t guesses; /* bytes a day, as for planner_set_budget */
};

/* Bytes. Reads that the laptop's cache answers are not counted, as they are not in `stagefs status`. */
struct score {
	uint64_t read, missed;
	uint64_t work_read, work_missed; /* without the rows marked as scans */
	uint64_t staged, staged_and_read;
};

/* Marks the rows that an LRU cache of so many bytes on the laptop would answer. */
void replay_mark_cached(const struct replay *replay, uint64_t cache_size);

/* Runs the real history, scan detection and planner. Takes the policy. */
void replay_policy(const struct replay *replay, struct policy *policy, struct score *score);

/* Plain LRU, favoured: each file is staged in the instant of its open. */
void replay_plain_lru(const struct replay *replay, struct score *score);

/* Knows the future: stages files in the order of their next read, over the same link. */
void replay_oracle(const struct replay *replay, struct score *score);
