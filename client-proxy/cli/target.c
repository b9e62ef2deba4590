#include "client-proxy/cli/target.h"

#include <errno.h>
#include <unistd.h>

#include "client-proxy/control/control.h"
#include "client-proxy/mount/stranded.h"
#include "common/base/log.h"

void target_clear(struct cli_target *target)
{
	g_clear_pointer(&target->mounts, g_ptr_array_unref);
}

static int choose_only_one(struct cli_target *target, char **why)
{
	g_autoptr(GString) names = g_string_new(NULL);
	unsigned count = 0;
	for (guint i = 0; i < target->mounts->len; i++) {
		const struct mounted *mounted = target->mounts->pdata[i];
		if (mounted->owner != geteuid() && !mounted->guest_socket)
			continue;
		g_string_append_printf(names, "%s%s", count++ ? ", " : "", mounted->mountpoint);
		target->mounted = mounted;
	}
	if (!count)
		return fail(why, -ENODEV,
			    "you have nothing mounted; start with 'stagefs mount SOURCE MOUNTPOINT'");
	if (count > 1)
		return fail(why, -EINVAL,
			    "you have several mounts; choose one with -C, or give a path in it: %s",
			    names->str);
	return 0;
}

int target_choose(GPtrArray *mounts, const char *mountpoint, struct cli_target *target, char **why)
{
	*target = (struct cli_target){.mounts = mounts, .named = mountpoint != NULL};
	g_autofree char *path = mounts_resolve(mounts, mountpoint ? mountpoint : ".");
	target->mounted = path ? mounts_holding(mounts, path) : NULL;
	if (target->mounted)
		return 0;
	if (mountpoint)
		return fail(why, -ENOENT, "%s is not a stagefs mount; 'findmnt -t fuse.stagefs' lists them",
			    mountpoint);
	return choose_only_one(target, why);
}

/* The mount that holds the first of the PATH operands to lie in one, or NULL. */
static const struct mounted *holding_an_operand(const GPtrArray *mounts, const struct invocation *invocation)
{
	const struct mounted *mounted = NULL;
	for (guint i = 0; !mounted && i < invocation->operands->len; i++) {
		g_autofree char *kind = command_operand(invocation->command, i);
		g_autofree char *path = g_strcmp0(kind, "PATH")
						? NULL
						: mounts_resolve(mounts, invocation->operands->pdata[i]);
		mounted = path ? mounts_holding(mounts, path) : NULL;
	}
	return mounted;
}

bool target_find(const struct invocation *invocation, struct cli_target *target)
{
	g_autofree char *why = NULL;
	*target = (struct cli_target){.mounts = mounts_read()};
	if (!invocation->mountpoint && (target->mounted = holding_an_operand(target->mounts, invocation)))
		return true;
	int error = target_choose(target->mounts, invocation->mountpoint, target, &why);
	if (error)
		log_line("%s", why);
	if (error == -ENODEV)
		stranded_warn(NULL, (struct export_identity){0});
	return !error;
}

static char *inside(const struct cli_target *target, const char *path)
{
	g_autofree char *resolved = mounts_resolve(target->mounts, path);
	return resolved ? g_strdup(path_below(target->mounted->mountpoint, resolved)) : NULL;
}

char *target_path(const struct cli_target *target, const char *operand, char **why)
{
	const char *root = target->mounted->mountpoint;
	bool relative = *operand != '/';
	char *path = relative && target->named ? NULL : inside(target, operand);
	g_autofree char *here = inside(target, ".");
	/* With -C, or from outside the mount, try the relative path from the mount's root. */
	if (!path && relative && (target->named || !here)) {
		g_autofree char *from_root = g_build_filename(root, operand, NULL);
		path = inside(target, from_root);
	}
	if (!path)
		fail(why, -EINVAL, "%s lies outside the mount; name something in %s", operand, root);
	return path;
}

json_t *target_stranded(const struct mounted *mounted)
{
	static const char *const words[] = {
		[EXPORT_SAME] = "yes", [EXPORT_PERHAPS_SAME] = "perhaps", [EXPORT_OTHER] = "no"};
	g_autoptr(GPtrArray) stranded = known_mounts_stranded(mounted ? mounted->state : NULL);
	g_autoptr(KnownMount) own = mounted && stranded->len ? known_mount_read(mounted->state) : NULL;
	json_t *list = json_array();
	for (guint i = 0; i < stranded->len; i++) {
		const struct known_mount *known = stranded->pdata[i];
		enum export_relation relation =
			own ? export_relation(own->export, known->export) : EXPORT_OTHER;
		g_autofree char *message = stranded_message(known, relation);
		json_array_append_new(
			list, json_pack("{so so sI sI ss so}", "source", json_name(known->source),
					"state_folder", json_name(known->state), "changes",
					(json_int_t)known->changes, "bytes", (json_int_t)known->bytes,
					"same_export", words[relation], "message", json_name(message)));
	}
	return list;
}

json_t *target_ask_status(const struct mounted *mounted, char **why)
{
	json_t *status = caller_status(mounted, why);
	if (status)
		json_object_set_new(status, "stranded", target_stranded(mounted));
	return status;
}

json_t *target_status(const struct cli_target *target)
{
	g_autofree char *why = NULL;
	json_t *status = target_ask_status(target->mounted, &why);
	if (!status)
		log_line("%s", why);
	return status;
}
