/* Adds and removes the surrogates that the user names. A bucket is tried first. */
#include <errno.h>

#include "client-proxy/surrogates/bucket_trial.h"
#include "client-proxy/surrogates/retired_folders.h"
#include "client-proxy/surrogates/surrogate_list_private.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/log.h"

/* A bucket that is being tried. */
struct bucket_addition {
	struct surrogate_list *list;
	struct bucket_trial *trial;
	bucket_added_fn done;
	void *context;
};

static int check_count(const struct surrogate_list *list, const struct surrogate *known, char **why)
{
	if ((known && !known->discovered) || list_count_kind(list, false) < NAMED_MAX)
		return 0;
	return fail(why, -ENOSPC, "a mount can have at most %d surrogates; `stagefs surrogate remove` one",
		    NAMED_MAX);
}

static void remove_surrogate(struct surrogate_list *list, struct surrogate *surrogate)
{
	if (list->target == surrogate)
		list->target = NULL;
	surrogate_leave(surrogate);
}

/* A bucket of the same name on another server replaces the one that we had. */
static int add_bucket(struct surrogate_list *list, const struct bucket_config *config, char **why)
{
	g_autofree char *url = s3_location_url(&config->access.location);
	struct surrogate *known = list_find(list, url);
	int error = check_count(list, known, why);
	if (error)
		return error;
	retired_folders_retry(list->host.retired_folders, url, config);
	if (known && bucket_is_at(known->bucket, config)) {
		bucket_configure(known->bucket, config);
		surrogate_reset_faults(known);
		return 0;
	}
	if (known)
		remove_surrogate(list, known);
	list_add_member(list, url, NULL, false, config);
	return 0;
}

int surrogate_list_add_at_mount(struct surrogate_list *list, const char *text, char **why)
{
	g_autofree char *url = NULL, *token = NULL;
	auto_bucket_config config = {0};
	int error = surrogate_url_parse(text, &url, &token, why);
	if (error || !s3_is_url(url) || list_find(list, url))
		return error ? error : surrogate_list_add(list, text, NULL, &(struct surrogate *){NULL}, why);
	error = bucket_config_find(&config, &(struct bucket_flags){.url = url}, why);
	return error ? error : add_bucket(list, &config, why);
}

static void end_addition(struct bucket_addition *addition, const char *why)
{
	struct surrogate_list *list = addition->list;
	g_queue_remove(&list->additions, addition);
	addition->done(addition->context, why);
	bucket_trial_free(addition->trial);
	g_free(addition);
}

static void on_tried(void *context, const struct bucket_config *config, const char *why)
{
	struct bucket_addition *addition = context;
	g_autofree char *refusal = NULL;
	if (!why)
		add_bucket(addition->list, config, &refusal);
	end_addition(addition, why ? why : refusal);
}

void surrogate_list_add_bucket(struct surrogate_list *list, const struct bucket_config *config,
			       bucket_added_fn done, void *context)
{
	if (link_is_up(list->parts.link) && !link_has_feature(list->parts.link, FEATURE_BUCKETS)) {
		done(context, PUMP_TOO_OLD);
		return;
	}
	struct bucket_addition *addition = g_new(struct bucket_addition, 1);
	*addition = (struct bucket_addition){list,
					     bucket_trial_start(list->parts.loop, list->parts.workers,
								list->host.retired_folders, config, on_tried,
								addition),
					     done, context};
	g_queue_push_tail(&list->additions, addition);
}

int surrogate_list_add(struct surrogate_list *list, const char *text, const char *token,
		       struct surrogate **added, char **why)
{
	g_autofree char *url = NULL, *own_token = NULL;
	int error = surrogate_url_parse(text, &url, &own_token, why);
	if (error)
		return error;
	*added = list_find(list, url);
	if (!*added && s3_is_url(url))
		return fail(why, -ENOENT,
			    "%s is not one of this mount's surrogates; `stagefs surrogate add` it first",
			    url);
	if ((error = check_count(list, *added, why)))
		return error;
	if (*added)
		surrogate_set_named(*added, token ? token : own_token);
	else
		*added = list_add_member(list, url, token ? token : own_token, false, NULL);
	return 0;
}

int surrogate_list_remove(struct surrogate_list *list, const char *text, char **why)
{
	g_autofree char *url = NULL, *token = NULL;
	int error = surrogate_url_parse(text, &url, &token, why);
	if (error)
		return error;
	struct surrogate *surrogate = list_find(list, url);
	if (!retired_folders_retry(list->host.retired_folders, url, NULL) && !surrogate)
		return fail(why, -ENOENT,
			    "%s is not one of this mount's surrogates; see `stagefs surrogate list`", url);
	if (surrogate)
		remove_surrogate(list, surrogate);
	return 0;
}

enum removal surrogate_list_removal(const struct surrogate_list *list, const char *url, const char **why)
{
	return retired_folders_state(list->host.retired_folders, url, why);
}

void list_end_additions(struct surrogate_list *list)
{
	while (list->additions.head)
		end_addition(list->additions.head->data, POOL_STOPPED);
}
