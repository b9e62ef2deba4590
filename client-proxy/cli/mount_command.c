/* `stagefs mount`: checks the arguments, picks the state folder and forks, then calls mount_run. */
#include <errno.h>
#include <pwd.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client-proxy/cli/background.h"
#include "client-proxy/cli/exclude_option.h"
#include "client-proxy/cli/kernel.h"
#include "client-proxy/cli/mount_options.h"
#include "client-proxy/cli/recorded_command.h"
#include "client-proxy/link/passwords.h"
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

static bool is_mounted_already(const GPtrArray *mounts, const struct mount_request *request)
{
	const struct mounted *mounted = mounts_holding(mounts, request->mountpoint);
	return mounted && !strcmp(mounted->mountpoint, request->mountpoint) &&
	       !strcmp(mounted->state, request->state) && !kernel_mount_is_stale(mounted);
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

/* Like mkdir -p. Adds each folder that it makes to `made`. Returns 0 or an errno. */
static int make_folders(const char *path, GPtrArray *made)
{
	g_autofree char *parent = g_path_get_dirname(path);
	int error = access(parent, F_OK) && errno == ENOENT ? make_folders(parent, made) : 0;
	if (error || mkdir(path, ACCESSPERMS))
		return error ? error : errno == EEXIST ? 0 : errno;
	g_ptr_array_add(made, g_strdup(path));
	return 0;
}

static int prepare_mountpoint(const struct mount_request *request, GPtrArray *made, char **why)
{
	const char *path = request->mountpoint;
	struct stat place;
	int error = stat(path, &place) ? errno : 0;
	if (error == ENOENT && (error = make_folders(path, made)))
		return fail(why, -error, "cannot make the mount point %s: %s; name a folder of your own",
			    path, g_strerror(error));
	if (made->len)
		error = stat(path, &place) ? errno : 0;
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
	bool foreground = options->foreground || options->debug;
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
		.appearance = options->appearance,
		/* `mount -a` knows a mounted entry by its source, so that is shown as it was written. */
		.fsname = options->fsname ? options->fsname
			  : source->ssh	  ? invocation->operands->pdata[0]
					  : source->name,
	};
	/* `mount -a` comes here again if the table shows another source than fstab, as for an invitation. */
	if (options->from_helper && is_mounted_already(mounts, &request))
		return EXIT_SUCCESS;
	g_autoptr(GPtrArray) made = g_ptr_array_new_with_free_func(g_free);
	int status = EXIT_FAILURE;
	if (!unmount_stale(mounts, &request, why) && !prepare_mountpoint(&request, made, why) &&
	    !kernel_check_fuse(why) && (foreground || background_fork(&status))) {
		signal(SIGPIPE, SIG_IGN);
		/* The password is read only now, because a child does not inherit locks on memory. */
		if (!options->password_stdin || !passwords_read(source->login->passwords, STDIN_FILENO, why))
			status = mount_run(&request, why) ? EXIT_FAILURE : EXIT_SUCCESS;
	}
	for (guint i = made->len; status && i--;)
		rmdir(made->pdata[i]);
	return status;
}

static int parse_source(const struct invocation *invocation, const struct mount_options *options,
			struct source *source, char **why)
{
	const char *text = invocation->operands->pdata[0];
	g_auto(GStrv) exclude = NULL;
	if (exclude_option_translate((char **)options->exclude->pdata, text, invocation->operands->pdata[1],
				     &exclude, why))
		return -EINVAL;
	struct ssh_choices choices = {.ssh_command = options->ssh_command,
				      .pump_command = options->pump_command,
				      .port = options->port,
				      .options = (char **)options->ssh->pdata,
				      .exclude = exclude,
				      .config_file = options->ssh_config,
				      .pump_dir = options->pump_dir,
				      .no_pump_copy = options->no_pump_copy,
				      .verbose = options->verbose || options->debug,
				      .needs_paths = appearance_rewrites_links(&options->appearance)};
	int error = source_parse(text, &choices, source, why);
	if (!error && !source->ssh && *choices.exclude)
		return fail(
			why, -EINVAL,
			"with an invitation, the desktop decides; give --exclude to 'stagefs-pump serve'");
	if (!error && !source->ssh &&
	    (choices.ssh_command || choices.pump_command || choices.port || *choices.options ||
	     choices.config_file || choices.pump_dir || options->password_stdin))
		return fail(why, -EINVAL, "an invitation does not go through ssh; leave out the ssh options");
	if (!error && !source->ssh && options->appearance.transform_symlinks)
		return fail(why, -EINVAL,
			    "transform_symlinks needs the folder's path, which an invitation does not tell; "
			    "mount HOST:FOLDER");
	return error;
}

/*
 * For a user's line in fstab, mount(8) removes HOME and PATH, and mount.fuse3 then sets root's HOME. Its
 * setuid= leaves that in place too.
 */
static void repair_environment(void)
{
	const char *home = g_getenv("HOME");
	const struct passwd *root = getpwuid(0);
	bool is_roots = home && (!strcmp(home, "/root") || (root && !strcmp(home, root->pw_dir)));
	const struct passwd *user = geteuid() && (!home || is_roots) ? getpwuid(geteuid()) : NULL;
	if (user)
		g_setenv("HOME", user->pw_dir, TRUE);
	g_setenv("PATH", "/usr/local/bin:/usr/bin:/bin", FALSE);
}

int run_mount(const struct invocation *invocation)
{
	struct mount_options options;
	struct source source = {0};
	g_autofree char *why = NULL;
	int status = EXIT_USAGE;
	repair_environment();
	int error = mount_options_parse(invocation, &options, &why);
	if (options.debug)
		log_enable_debug();
	if (!error && !parse_source(invocation, &options, &source, &why))
		status = mount_source(invocation, &options, &source, &why);
	if (status && why)
		log_line("%s", why);
	source_clear(&source);
	mount_options_clear(&options);
	return status;
}
