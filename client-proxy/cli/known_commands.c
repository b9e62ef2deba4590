/* `stagefs mounts`, `remount` and `forget`: the commands on mounts that need not be running. */
#include <errno.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/cli/recorded_command.h"
#include "client-proxy/control/control.h"
#include "client-proxy/state/state.h"
#include "common/base/db.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"

enum { OPEN_FOLDERS_MAX = 16 };

static json_t *describe(const struct known_mount *known)
{
	return json_pack("{so so so sb s{sI sI} sb so}", "mountpoint", json_name(known->mountpoint), "source",
			 json_name(known->source), "state_folder", json_name(known->state), "mounted",
			 known->is_running, "unsent", "changes", (json_int_t)known->changes, "bytes",
			 (json_int_t)known->bytes, "set_aside", known->has_set_aside, "trouble",
			 json_name(known->is_missing ? "its state folder is missing"
				   : known->trouble  ? known->trouble
						     : ""));
}

static void print_field(const char *label, const char *raw)
{
	g_autofree char *text = printable(raw);
	printf("%s%s\n", label, text);
}

static void print_mount(const struct known_mount *known)
{
	g_autofree char *work = known_mount_describe_work(known);
	print_field("", *known->mountpoint ? known->mountpoint : "(mount point not recorded)");
	if (*known->source)
		print_field("  Source  ", known->source);
	print_field("  State   ", known->state);
	print_field(known->is_running ? "  Mounted; " : "  Not mounted; ", work);
}

int run_mounts(const struct invocation *invocation)
{
	g_autoptr(GPtrArray) all = known_mounts_list();
	if (!invocation_flag(invocation, "json")) {
		for (guint i = 0; i < all->len; i++)
			print_mount(all->pdata[i]);
		return EXIT_SUCCESS;
	}
	json_t *list = json_array();
	for (guint i = 0; i < all->len; i++)
		json_array_append_new(list, describe(all->pdata[i]));
	json_auto_t *object = json_pack("{so}", "mounts", list);
	json_dumpf(object, stdout, JSON_ENSURE_ASCII | JSON_INDENT(2));
	putchar('\n');
	return EXIT_SUCCESS;
}

static char *resolve(const char *path)
{
	g_autoptr(GPtrArray) mounts = mounts_read();
	return mounts_resolve(mounts, path);
}

/*
 * `name` is a mount point, a state folder or a source. If it fits several, this takes the last mounted, or
 * with `must_be_unique` fails. Returns NULL with *why.
 */
static const struct known_mount *choose(const GPtrArray *all, const char *name, bool must_be_unique,
					char **why)
{
	g_autofree char *path = resolve(name);
	g_autoptr(GString) folders = g_string_new(NULL);
	const struct known_mount *chosen = NULL;
	unsigned count = 0;
	for (guint i = 0; i < all->len; i++) {
		const struct known_mount *known = all->pdata[i];
		if (g_strcmp0(path, known->mountpoint) && g_strcmp0(path, known->state) &&
		    strcmp(name, known->source) != 0)
			continue;
		g_string_append_printf(folders, "%s%s", count++ ? ", " : "", known->state);
		chosen = chosen ? chosen : known;
	}
	if (!count)
		fail(why, -ENOENT, "no mount is known as %s; 'stagefs mounts' lists them", name);
	if (count < 2 || !must_be_unique)
		return chosen;
	fail(why, -EINVAL, "several mounts are known as %s; name the state folder of one: %s", name,
	     folders->str);
	return NULL;
}

static int remount(const struct invocation *invocation, const struct known_mount *known, char **why)
{
	const char *place = invocation->operands->pdata[1];
	g_autofree char *mountpoint = place ? resolve(place) : g_strdup(known->mountpoint);
	if (known->is_missing)
		return fail(why, EXIT_FAILURE,
			    "the state folder %s is missing; bring it back, or 'stagefs forget' it",
			    known->state);
	if (known->trouble || !*known->source)
		return fail(why, EXIT_FAILURE,
			    "cannot tell what was mounted with %s; give the source to 'stagefs mount'",
			    known->state);
	if (!mountpoint || !*mountpoint)
		return fail(why, EXIT_FAILURE, "where should %s be mounted? Give a mount point after %s",
			    known->source, known->state);
	return recorded_command_run(known, mountpoint, invocation->flags, why);
}

int run_remount(const struct invocation *invocation)
{
	g_autoptr(GPtrArray) all = known_mounts_list();
	g_autofree char *why = NULL;
	const struct known_mount *known = choose(all, invocation->operands->pdata[0], false, &why);
	int status = known ? remount(invocation, known, &why) : EXIT_FAILURE;
	if (why)
		log_line("%s", why);
	return status;
}

static int remove_entry(const char *path, G_GNUC_UNUSED const struct stat *status, G_GNUC_UNUSED int kind,
			G_GNUC_UNUSED struct FTW *place)
{
	return remove(path);
}

/* The folder is read again under its lock, since a mount may have come and gone since it was listed. */
static int forget(const struct known_mount *listed, bool drops_work, char **why)
{
	auto_folder_lock lock = FOLDER_UNLOCKED;
	if (listed->is_running)
		return fail(why, -EBUSY, "%s is mounted; 'stagefs unmount' it first", listed->source);
	int error = listed->is_missing ? 0 : lock_folder(listed->state, &lock, why);
	if (error)
		return error;
	g_autoptr(KnownMount) known = known_mount_read(listed->state);
	g_autofree char *work = known_mount_describe_work(known);
	if (known_mount_has_work(known) && !drops_work)
		return fail(why, -EEXIST, "%s holds %s; %s, or give it up with --discard-unsent",
			    known->state, work,
			    known->changes ? "send that with 'stagefs remount'"
					   : "save what you need from there");
	if (!listed->link)
		state_warn_of_objects(known->state);
	/* A folder that the user named may hold other files too. */
	if (listed->link
		    ? unlink(listed->link)
		    : nftw(known->state, remove_entry, OPEN_FOLDERS_MAX, FTW_DEPTH | FTW_PHYS | FTW_MOUNT))
		return fail(why, -errno, "cannot remove %s: %s", listed->link ? listed->link : known->state,
			    g_strerror(errno));
	if (listed->link && !known->is_missing)
		log_line("%s was named with --state, so it is left for you to remove; it holds %s",
			 known->state, work);
	else if (known_mount_has_work(known))
		log_line("discarded %s", work);
	return 0;
}

int run_forget(const struct invocation *invocation)
{
	g_autoptr(GPtrArray) all = known_mounts_list();
	g_autofree char *why = NULL;
	const struct known_mount *known = choose(all, invocation->operands->pdata[0], true, &why);
	if (known && !forget(known, invocation_flag(invocation, "discard-unsent"), &why))
		return EXIT_SUCCESS;
	log_line("%s", why);
	return EXIT_FAILURE;
}
