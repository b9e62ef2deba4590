#include "predict/policy.h"

#include <dlfcn.h>
#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "predict/builtin.h"

enum { PLUGIN_BYTES_MAX = 64 * 1024 * 1024 };

static const struct predictor *const BUILT_IN[] = {&HOARD_PREDICTOR, &LRU_PREDICTOR, &NEIGHBOURS_PREDICTOR,
						   &RECENT_PREDICTOR};

struct member {
	const struct predictor *predictor; /* NULL until it has been created */
	void *state, *library;
	int copy; /* of a plug-in's file, or -1 */
	char copy_path[32];
};

struct policy {
	unsigned count;
	struct member members[PREDICTORS_MAX];
};

/*
 * The loader would hand back the old code for a path that it knows,
 * and crash on a file rewritten in place.
 */
static int copy_plugin(struct member *member, const char *path, char **why)
{
	struct stat status;
	if (stat(path, &status))
		return fail(why, -EINVAL, "cannot read the plug-in %s: %s", path, g_strerror(errno));
	if (!S_ISREG(status.st_mode) || status.st_size > PLUGIN_BYTES_MAX)
		return fail(why, -EINVAL, "%s is not a plug-in: name a shared object of up to 64 MiB", path);
	g_autofree char *code = NULL;
	g_autoptr(GError) trouble = NULL;
	gsize size;
	if (!g_file_get_contents(path, &code, &size, &trouble))
		return fail(why, -EINVAL, "cannot read the plug-in: %s", trouble->message);
	member->copy = memfd_create("predictor", MFD_CLOEXEC);
	int error = member->copy < 0 ? -errno : write_at(member->copy, code, size, 0);
	if (error)
		return fail(why, error, "cannot copy the plug-in %s: %s", path, g_strerror(-error));
	g_snprintf(member->copy_path, sizeof member->copy_path, "/proc/self/fd/%d", member->copy);
	return 0;
}

static const struct predictor *load_plugin(struct member *member, const char *path, char **why)
{
	if (copy_plugin(member, path, why))
		return NULL;
	member->library = dlopen(member->copy_path, RTLD_NOW | RTLD_LOCAL);
	if (!member->library) {
		const char *reason = dlerror();
		if (g_str_has_prefix(reason, member->copy_path))
			reason += strlen(member->copy_path) + strlen(": ");
		fail(why, -EINVAL, "cannot load the plug-in %s: %s", path, reason);
		return NULL;
	}
	const struct predictor *predictor = dlsym(member->library, "stagefs_predictor");
	if (!predictor)
		fail(why, -EINVAL, "%s is not a plug-in: it does not define stagefs_predictor", path);
	else if (predictor->abi != PREDICTOR_ABI)
		fail(why, -EINVAL,
		     "the plug-in %s has interface version %" PRIu32 "; build it again for version %d", path,
		     predictor->abi, PREDICTOR_ABI);
	else if (!predictor->rank || predictor->reserve > RESERVE_MAX)
		fail(why, -EINVAL, "the plug-in %s needs a rank function, and a reserve of at most %d", path,
		     RESERVE_MAX);
	else
		return predictor;
	return NULL;
}

static const struct predictor *find_predictor(struct member *member, const char *name, char **why)
{
	if (g_path_is_absolute(name))
		return load_plugin(member, name, why);
	for (size_t i = 0; i < G_N_ELEMENTS(BUILT_IN); i++)
		if (!g_ascii_strcasecmp(name, BUILT_IN[i]->name))
			return BUILT_IN[i];
	fail(why, -EINVAL,
	     "there is no predictor '%s'; choose from hoard, lru, neighbours and recent, or give a plug-in's "
	     "absolute path",
	     name);
	return NULL;
}

static int add_member(struct policy *policy, const char *name, char **why)
{
	if (policy->count == PREDICTORS_MAX)
		return fail(why, -EINVAL, "name at most %d predictors", PREDICTORS_MAX);
	struct member *member = &policy->members[policy->count++];
	member->copy = -1;
	const struct predictor *predictor = find_predictor(member, name, why);
	if (!predictor)
		return -EINVAL;
	if (predictor->create && !(member->state = predictor->create()))
		return fail(why, -EINVAL, "the predictor %s failed to start", name);
	member->predictor = predictor;
	return 0;
}

int policy_load(const char *const *names, struct policy **policy, char **why)
{
	*policy = g_new0(struct policy, 1);
	int error = 0;
	for (; !error && *names; names++)
		error = add_member(*policy, *names, why);
	if (error)
		g_clear_pointer(policy, policy_free);
	return error;
}

static void unload(struct member *member)
{
	if (member->library) {
		dlclose(member->library);
		/* Some code cannot be unloaded. Its descriptor stays open, so that its name is not reused. */
		void *resident = dlopen(member->copy_path, RTLD_NOW | RTLD_NOLOAD);
		if (resident)
			return;
	}
	close_fd(&member->copy);
}

void policy_free(struct policy *policy)
{
	for (unsigned i = 0; i < policy->count; i++) {
		struct member *member = &policy->members[i];
		if (member->predictor && member->predictor->destroy)
			member->predictor->destroy(member->state);
		unload(member);
	}
	g_free(policy);
}

char *policy_fingerprint(const char *const *names)
{
	g_autoptr(GString) text = g_string_new(NULL);
	for (; *names; names++) {
		struct stat status = {0};
		if (g_path_is_absolute(*names) && stat(*names, &status))
			return NULL;
		g_string_append_printf(text, "%s %" PRIu64 " %" PRId64 " %" PRId64 "\n", *names,
				       (uint64_t)status.st_ino, (int64_t)status.st_size,
				       clock_from_timespec(status.st_ctim));
	}
	return g_strdup(text->str);
}

unsigned policy_count(const struct policy *policy)
{
	return policy->count;
}

const struct predictor *policy_predictor(const struct policy *policy, unsigned place)
{
	return policy->members[place].predictor;
}

void *policy_state(const struct policy *policy, unsigned place)
{
	return policy->members[place].state;
}
