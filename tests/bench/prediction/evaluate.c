/* Prints the staging miss ratio and the wastage of predictors on traces, beside plain LRU and an oracle. */
#include <errno.h>
#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "predict/planner.h"
#include "tests/bench/prediction/frozen_index.h"
#include "tests/bench/prediction/replay.h"
#include "tests/unit/made_export.h"

enum { PLAIN_LRU, ORACLE, POLICIES, CONTESTANTS_MAX = 16 };

static char *export_path, *quota_text, *cache_text, *guesses_text, **policy_texts;

static const GOptionEntry OPTIONS[] = {
	{"export", 0, 0, G_OPTION_ARG_FILENAME, &export_path,
	 "Every file, as rows of mtime,path,size (default: only those in the trace)", "FILE"},
	{"quota", 0, 0, G_OPTION_ARG_STRING, &quota_text, "A size, or a share of the export (10%)", "SIZE"},
	{"cache", 0, 0, G_OPTION_ARG_STRING, &cache_text, "The laptop's cache (16M)", "SIZE"},
	{"guesses", 0, 0, G_OPTION_ARG_STRING, &guesses_text, "As in staging.guesses (the quota)", "SIZE"},
	{"policies", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &policy_texts,
	 "As in predict.policies; may be repeated (hoard,lru,neighbours,recent)", "LIST"},
	{0},
};

static int parse_quota(struct db *db, uint64_t *quota, char **why)
{
	const char *text = quota_text ? quota_text : "10%";
	if (!g_str_has_suffix(text, "%"))
		return parse_size(text, quota, why);
	char *end;
	double percent = g_ascii_strtod(text, &end);
	if (strcmp(end, "%") != 0 || !(percent > 0 && percent <= 1000))
		return fail(why, -EINVAL, "'%s' is no quota; write a size, or a share such as 10%%", text);
	*quota = (uint64_t)((double)db_int(db, "SELECT sum(size) FROM nodes", "") * percent / 100);
	return 0;
}

static int compare_times(const void *a, const void *b)
{
	const struct row *first = a, *second = b;
	return (first->time > second->time) - (first->time < second->time);
}

/* A file has one size throughout: the export's, or else that of its first open. */
static void identify(struct db *db, GArray *rows, bool are_mtimes)
{
	for (guint i = 0; i < rows->len; i++) {
		struct row *row = &g_array_index(rows, struct row, i);
		struct attr attr;
		if (mirror_attr(db, row->id = mirror_resolve(db, row->path), &attr))
			row->size = attr.size;
		else
			row->id = export_put(db, row->path, row->size, are_mtimes ? row->time : 0);
	}
	db_commit(db);
}

static int compete(const struct replay *replay, struct score *scores, char **why)
{
	replay_plain_lru(replay, &scores[PLAIN_LRU]);
	replay_oracle(replay, &scores[ORACLE]);
	for (unsigned i = 0; policy_texts[i]; i++) {
		g_auto(GStrv) names = g_strsplit(policy_texts[i], ",", -1);
		struct policy *policy;
		if (policy_load((const char *const *)names, &policy, why))
			return -EINVAL;
		replay_policy(replay, policy, &scores[POLICIES + i]);
	}
	return 0;
}

static double percent(uint64_t part, uint64_t whole)
{
	return whole ? 100.0 * (double)part / (double)whole : 0;
}

static void print_scores(const struct score *scores)
{
	printf("  %-32s %10s %14s %8s %10s\n", "", "miss ratio", "without scans", "wastage", "staged");
	for (unsigned i = 0; i < POLICIES + g_strv_length(policy_texts); i++) {
		const struct score *score = &scores[i];
		const char *name = i == PLAIN_LRU ? "plain LRU"
				   : i == ORACLE  ? "oracle"
						  : policy_texts[i - POLICIES];
		printf("  %-32s %9.1f%% %13.1f%% %7.1f%% %10s\n", name, percent(score->missed, score->read),
		       percent(score->work_missed, score->work_read),
		       percent(score->staged - score->staged_and_read, score->staged),
		       format_size(score->staged).text);
	}
}

static void add_scores(struct score *sums, const struct score *scores)
{
	for (unsigned i = 0; i < CONTESTANTS_MAX; i++) {
		sums[i].read += scores[i].read;
		sums[i].missed += scores[i].missed;
		sums[i].work_read += scores[i].work_read;
		sums[i].work_missed += scores[i].work_missed;
		sums[i].staged += scores[i].staged;
		sums[i].staged_and_read += scores[i].staged_and_read;
	}
}

static int evaluate(struct db *db, const char *path, struct score *sums, char **why)
{
	g_autoptr(GArray) rows = trace_file_read(path, why);
	if (!rows || !rows->len)
		return rows ? fail(why, -EINVAL, "%s has no opens in it", path) : -EINVAL;
	g_array_sort(rows, compare_times);
	identify(db, rows, false);
	struct replay replay = {.rows = rows, .guesses = GUESSES_AS_ROOM};
	uint64_t cache_size;
	if (parse_quota(db, &replay.quota, why) ||
	    (guesses_text && parse_size(guesses_text, &replay.guesses, why)) ||
	    parse_size(cache_text ? cache_text : "16M", &cache_size, why))
		return -EINVAL;
	struct file_index *index = file_index_new(db);
	struct frozen_index *frozen = frozen_index_new(file_index_view(index));
	struct score scores[CONTESTANTS_MAX] = {0};
	replay.catalogue = frozen_index_view(frozen);
	replay_mark_cached(&replay, cache_size);
	int error = compete(&replay, scores, why);
	frozen_index_free(frozen);
	file_index_free(index);
	if (error)
		return error;
	printf("%s: %u opens, %s fetched, a quota of %s\n", path, rows->len, format_size(scores[0].read).text,
	       format_size(replay.quota).text);
	print_scores(scores);
	add_scores(sums, scores);
	return 0;
}

static int evaluate_all(char **paths, char **why)
{
	g_autoptr(GArray) files = export_path ? trace_file_read(export_path, why) : NULL;
	struct score sums[CONTESTANTS_MAX] = {0};
	int error = export_path && !files ? -EINVAL : 0;
	for (char **path = paths; !error && *path; path++) {
		struct db *db = export_new(":memory:");
		if (files)
			identify(db, files, true);
		error = evaluate(db, *path, sums, why);
		db_close(db);
	}
	if (!error && paths[1]) {
		printf("all together:\n");
		print_scores(sums);
	}
	return error;
}

int main(int argc, char **argv)
{
	static char *standard[] = {"hoard,lru,neighbours,recent", NULL};
	log_init("evaluate");
	g_autoptr(GOptionContext) usage = g_option_context_new("TRACE...");
	g_autoptr(GError) trouble = NULL;
	g_option_context_add_main_entries(usage, OPTIONS, NULL);
	bool parsed = g_option_context_parse(usage, &argc, &argv, &trouble);
	policy_texts = policy_texts ? policy_texts : standard;
	if (!parsed || argc < 2 || POLICIES + g_strv_length(policy_texts) > CONTESTANTS_MAX) {
		log_line("%s; see --help",
			 parsed ? "name a trace, and at most 14 policies" : trouble->message);
		return EXIT_USAGE;
	}
	g_autofree char *why = NULL;
	if (!evaluate_all(argv + 1, &why))
		return 0;
	log_line("%s", why);
	return 1;
}
