/* `stagefs mount`: checks the arguments, picks the state folder and forks, then calls mount_run. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client-proxy/cli/background.h"
#include "client-proxy/cli/kernel.h"
#include "client-proxy/cli/mount_options.h"
#include "client-proxy/cli/recorded_command.h"
#include "client-proxy/mount/mount.h"
#include "common/base/log.h"

enum { READABLE_MAX = 48, HASH_DIGITS = 16 };

/*
 * Names the default state folder. A paired pump is identified by its key, because its address differs
 * from one network to the next.
 */
static char *state_name(const struct source *source)
{
	g_autofree char *hash =
		source->ssh ? g_compute_checksum_for_string(G_CHECKSUM_SHA256, source->name, -1)
			    : g_compute_checksum_for_data(G_CHECKSUM_SHA256, source->invitation.pump_key,
							  PUBLIC_KEY_SIZE);
	char *name = g_strdup_printf("%.*s-%.*s", READABLE_MAX, source->ssh ? source->name : "pump",
				     HASH_DIGITS, hash);
	return g_strcanon(name, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "@.-", '_');
}

/* The folder holds unsent changes, so it goes under XDG_STATE_HOME and not XDG_CACHE_HOME. */
static char *default_state(const struct source *source)
{
	g_autofree char *folder = known_mounts_folder(), *name = state_name(source);
	return g_build_filename(folder, name, NULL);
}

/* Unmounts dead mounts that use our mount point or state folder. Fails if a live one does. */
static int unmount_stale(const GPtrArray *mounts, const struct mount_request *request, char **why)
{
	for (guint i = mounts->len; i--;) {
		const struct mounted *mounted = mounts->pdata[i];
		bool same_place = !strcmp(mounted->mountpoint, request->mountpoint);
		if (!same_place && strcmp(mounted->state, request->state) != 0)
			continue;
		if (kernel_mount_is_stale(mounted)) {
			int error = kernel_unmount(mounted->mountpoint, true, why);
			if (error)
				return error;
		} else if (same_place) {
			return fail(why, -EBUSY, "%s is mounted already; 'stagefs unmount' it first",
				    request->mountpoint);
		} else {
			return fail(why, -EBUSY,
				    "the state folder %s is in use by the mount at %s; unmount that, or name "
				    "another folder with --state",
				    request->state, mounted->mountpoint);
		}
	}
	return 0;
}

static int check_mountpoint(const struct mount_request *request, char **why)
{
	const char *path = request->mountpoint;
	struct stat place;
	int error = stat(path, &place) ? errno : 0;
	if (error == ENOENT)
		return fail(why, -error, "the mount point %s does not exist; make it with mkdir", path);
	if (error == ENOTCONN)
		return fail(why, -error, "a dead mount lies on %s; clear it with 'fusermount3 -uz'", path);
	if (error)
		return fail(why, -error, "cannot use the mount point %s: %s", path, g_strerror(error));
	if (!S_ISDIR(place.st_mode))
		return fail(why, -ENOTDIR, "the mount point %s is not a folder; name an empty folder", path);
	if (geteuid() && access(path, W_OK))
		return fail(why, -EACCES,
			    "you may not write to the mount point %s; name a folder of your own", path);
	if (path_below(path, request->state))
		return fail(why, -EINVAL,
			    "the mount would hide its own state folder %s; name another with --state",
			    request->state);
	return 0;
}

static void stay_in_foreground(G_GNUC_UNUSED void *context)
{
}

static int mount_source(const struct invocation *invocation, const struct mount_options *options,
			const struct source *source, char **why)
{
	const char *given = invocation->operands->pdata[1];
	bool foreground = invocation_flag(invocation, "foreground");
	g_autoptr(GPtrArray) mounts = mounts_read();
	g_autofree char *state_given = options->state ? g_strdup(options->state) : default_state(source);
	g_autofree char *mountpoint = mounts_resolve(mounts, given),
			*state = mounts_resolve(mounts, state_given);
	if (!mountpoint || !state)
		return fail(why, EXIT_FAILURE, "%s leads nowhere; give a full path with no loop of symlinks",
			    mountpoint ? state_given : given);
	g_autofree char *command = recorded_command_new(invocation);
	struct mount_request request = {
		.source = source,
		.mountpoint = mountpoint,
		.state = state,
		.is_default_state = !options->state,
		.command = command,
		.surrogates = (const char *const *)options->surrogates->pdata,
		.settings = (const char *const *)options->settings->pdata,
		.fuse_options = (const char *const *)options->fuse->pdata,
		.uid = options->uid,
		.gid = options->gid,
		.ready = foreground ? stay_in_foreground : background_detach,
		.context = state,
	};
	if (unmount_stale(mounts, &request, why) || check_mountpoint(&request, why) || kernel_check_fuse(why))
		return EXIT_FAILURE;
	int status;
	if (!foreground && !background_fork(&status))
		return status;
	signal(SIGPIPE, SIG_IGN);
	return mount_run(&request, why) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int parse_source(const char *text, const struct mount_options *options, struct source *source,
			char **why)
{
	struct ssh_choices choices = {options->ssh_command, options->pump_command, options->port,
				      (char **)options->ssh->pdata};
	int error = source_parse(text, &choices, source, why);
	if (!error && !source->ssh &&
	    (choices.ssh_command || choices.pump_command || choices.port || *choices.options))
		return fail(why, -EINVAL, "an invitation does not go through ssh; leave out the ssh options");
	return error;
}

int run_mount(const struct invocation *invocation)
{
	struct mount_options options;
	struct source source = {0};
	g_autofree char *why = NULL;
	int status = EXIT_USAGE;
	if (!mount_options_parse(invocation, &options, &why) &&
	    !parse_source(invocation->operands->pdata[0], &options, &source, &why))
		status = mount_source(invocation, &options, &source, &why);
	if (status && why)
		log_line("%s", why);
	source_clear(&source);
	mount_options_clear(&options);
	return status;
}
