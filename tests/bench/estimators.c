/*
 * Runs the pump's estimators against a simulated clock. Each folder holds a file that changes at a rate of
 * its own; a client reads it at random times, and asks the pump only when its listing has expired. Every
 * estimator meets the same changes and reads.
 */
#include <glib.h>
#include <math.h>
#include <stdio.h>

#include "pump/watch/estimator.h"

enum { FOLDERS = 400, BURST = 10, SEARCH_STEPS = 14 };

#define START (1000 * DAY)
#define LENGTH HOUR
#define FASTEST (10 * SECOND) /* mean times between changes, spread evenly on a logarithmic scale */
#define SLOWEST (7 * DAY)
#define WITHIN_BURST (5 * SECOND)

struct workload {
	const char *name;
	bool bursts;
	int64_t between_reads;
};

struct score {
	double reads, asked, stale;
};

static int64_t exponential(GRand *random, double mean)
{
	return (int64_t)(-mean * log1p(-g_rand_double(random)));
}

/* Bursts have BURST changes on average, and keep the folder's rate in the long run. */
static int64_t next_gap(GRand *random, const struct workload *workload, double mean)
{
	if (!workload->bursts)
		return exponential(random, mean);
	bool goes_on = g_rand_int_range(random, 0, BURST);
	return exponential(random, goes_on ? WITHIN_BURST : BURST * mean - (BURST - 1.0) * WITHIN_BURST);
}

static void run_folder(const struct estimator *estimator, const struct workload *workload, unsigned folder,
		       struct score *score)
{
	g_autoptr(GRand) changes = g_rand_new_with_seed(2 * folder);
	g_autoptr(GRand) reads = g_rand_new_with_seed(2 * folder + 1);
	double mean = FASTEST * pow((double)SLOWEST / FASTEST, (folder + 0.5) / FOLDERS);
	int64_t changed = START - (int64_t)(100 * mean), next_change = changed;
	int64_t known = 0, expires = 0;
	struct change_times history = {0};
	for (int64_t now = START; now < START + LENGTH;
	     now += exponential(reads, (double)workload->between_reads)) {
		for (; next_change <= now; next_change += next_gap(changes, workload, mean))
			changed = next_change;
		if (now >= expires) {
			change_times_note(&history, changed != known, changed, now);
			expires = now + estimator_ttl(estimator, &history, now);
			known = changed;
			score->asked++;
		}
		score->stale += known != changed;
		score->reads++;
	}
}

static struct score run(const struct estimator *estimator, const struct workload *workload)
{
	struct score score = {0};
	for (unsigned folder = 0; folder < FOLDERS; folder++)
		run_folder(estimator, workload, folder, &score);
	return score;
}

static struct estimator static_with_staleness(double stale, const struct workload *workload)
{
	struct estimator estimator = {.kind = ESTIMATOR_STATIC};
	int64_t low = 0, high = MINUTE;
	for (int step = 0; step < SEARCH_STEPS; step++) {
		estimator.ttl = (low + high) / 2;
		*(run(&estimator, workload).stale > stale ? &high : &low) = estimator.ttl;
	}
	return estimator;
}

static double percent_saved(struct score score)
{
	return 100 * (1 - score.asked / score.reads);
}

static void print_row(enum estimator_kind kind, const struct workload *workload)
{
	struct estimator estimator = estimator_defaults;
	estimator.kind = kind;
	struct score score = run(&estimator, workload);
	printf("| %s | %s | %.1f%% | %.2f%% |", workload->name, estimator_names[kind], percent_saved(score),
	       100 * score.stale / score.reads);
	if (kind != ESTIMATOR_STATIC) {
		struct estimator rival = static_with_staleness(score.stale, workload);
		printf(" %.1f%% (%.1f s)", percent_saved(run(&rival, workload)), (double)rival.ttl / SECOND);
	}
	puts(" |");
}

int main(void)
{
	static const struct workload workloads[] = {
		{"steady, read every 1 s", false, SECOND},
		{"in bursts, read every 1 s", true, SECOND},
		{"steady, read every 5 s", false, 5 * SECOND},
	};
	puts("| changes | estimator | revalidations saved | stale reads | saved by an equally stale static "
	     "|\n"
	     "| --- | --- | --- | --- | --- |");
	for (size_t i = 0; i < G_N_ELEMENTS(workloads); i++)
		for (enum estimator_kind kind = 0; kind < ESTIMATOR_KINDS; kind++)
			print_row(kind, &workloads[i]);
	return 0;
}
