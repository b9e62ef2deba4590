#include "client-proxy/surrogates/bucket_trial.h"

#include <errno.h>
#include <sodium.h>

#include "common/proto/packer.h"

#define STEP_WITHIN (20 * SECOND)

enum { SAMPLE_SIZE = 256, READ_FROM = 100, READ_SIZE = 50, ATTEMPTS = 3 };

/* The first deletion is of nothing. It shows that we could remove what we are about to write. */
enum trial_step { STEP_LIST, STEP_DELETE_NOTHING, STEP_PUT, STEP_GET, STEP_FIND, STEP_DELETE, STEPS };

static const char *const ACTIONS[STEPS] = {"list",	"delete from", "write to",
					   "read from", "list",	       "delete from"};

struct bucket_trial {
	struct http *http;
	struct bucket *bucket;
	struct retired_folders *retired;
	struct pack_folder folder;
	struct pack_key key;
	GBytes *sample;
	enum trial_step step;
	bool may_have_object, is_listed;
	char *why; /* the first failure */
	struct timer ended;
	trial_fn done;
	void *context;
};

static void take_step(struct bucket_trial *trial);

static void report(void *context)
{
	struct bucket_trial *trial = context;
	g_autofree char *why = g_steal_pointer(&trial->why);
	trial->done(trial->context, &trial->bucket->config, why);
}

static const char *fault_of(const struct bucket_trial *trial, const struct s3_result *result)
{
	if (result->error)
		return result->why;
	g_autoptr(GBytes) expected = g_bytes_new_from_bytes(trial->sample, READ_FROM, READ_SIZE);
	if (trial->step == STEP_GET && !g_bytes_equal(result->body, expected))
		return "it returned other bytes than it was given";
	if (trial->step == STEP_FIND && !trial->is_listed)
		return "its listing leaves out an object that it has just stored";
	return NULL;
}

static void on_page(void *context, const struct s3_object *objects, size_t count)
{
	struct bucket_trial *trial = context;
	for (size_t i = 0; i < count; i++)
		trial->is_listed |=
			g_str_equal(objects[i].key, trial->key.text) && objects[i].size == SAMPLE_SIZE;
}

static void on_step_done(void *context, const struct s3_result *result)
{
	struct bucket_trial *trial = context;
	const char *fault = fault_of(trial, result);
	if (fault && !trial->why) {
		g_autofree char *url = s3_location_url(&trial->bucket->config.access.location);
		trial->why = g_strdup_printf("cannot %s %s: %s", ACTIONS[trial->step], url, fault);
	}
	if ((trial->step == STEP_DELETE && !fault) || (trial->step == STEP_PUT && result->error == -EACCES))
		trial->may_have_object = false;
	if (trial->step == STEP_DELETE || (fault && trial->step <= STEP_PUT)) {
		timer_start(&trial->ended, trial->bucket->host.loop, 0, report, trial);
		return;
	}
	trial->step++;
	int error = trial->step == STEP_PUT
			    ? retired_folders_record(trial->retired, &trial->bucket->config, &trial->folder)
			    : 0;
	if (error) {
		trial->why = g_strdup_printf("cannot write to the state folder: %s", g_strerror(-error));
		timer_start(&trial->ended, trial->bucket->host.loop, 0, report, trial);
		return;
	}
	take_step(trial);
}

static void take_step(struct bucket_trial *trial)
{
	static const struct s3_events events = {.done = on_step_done, .listed = on_page};
	static const struct s3_limits limits = {
		.attempts = ATTEMPTS, .finish_within = STEP_WITHIN, .list_within = ATTEMPTS * STEP_WITHIN};
	struct s3 *s3 = trial->bucket->s3;
	const char *key = trial->key.text;
	trial->may_have_object |= trial->step == STEP_PUT;
	if (trial->step == STEP_LIST)
		pack_folder_ping(s3, &trial->folder, STEP_WITHIN / 2, &events, trial);
	else if (trial->step == STEP_PUT)
		s3_put(s3, key, trial->sample, &limits, &events, trial);
	else if (trial->step == STEP_GET)
		s3_get(s3, key, READ_FROM, READ_SIZE, &limits, &events, trial);
	else if (trial->step == STEP_FIND)
		s3_list(s3, key, &limits, &events, trial);
	else
		s3_delete(s3, &key, 1, &limits, &events, trial);
}

struct bucket_trial *bucket_trial_start(struct loop *loop, struct workers *workers,
					struct retired_folders *retired, const struct bucket_config *config,
					trial_fn done, void *context)
{
	struct bucket_trial *trial = g_new(struct bucket_trial, 1);
	uint8_t sample[SAMPLE_SIZE];
	randombytes_buf(sample, sizeof sample);
	*trial = (struct bucket_trial){.http = http_new(loop, REACH_LOOPBACK),
				       .retired = retired,
				       .folder = pack_folder_random(),
				       .sample = g_bytes_new(sample, sizeof sample),
				       .done = done,
				       .context = context};
	trial->key = pack_folder_key(&trial->folder, pack_new_id());
	trial->bucket = bucket_new(&(struct bucket_host){loop, workers, .http = trial->http}, config);
	take_step(trial);
	return trial;
}

void bucket_trial_free(struct bucket_trial *trial)
{
	if (trial->may_have_object)
		retired_folders_add(trial->retired, &trial->bucket->config, &trial->folder, 0);
	else if (trial->step >= STEP_PUT)
		retired_folders_erase(trial->retired, &trial->folder);
	timer_stop(&trial->ended);
	bucket_free(trial->bucket);
	http_free(trial->http);
	g_bytes_unref(trial->sample);
	g_free(trial->why);
	g_free(trial);
}
