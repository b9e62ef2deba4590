#include "client-proxy/mount/stranded.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "common/base/folder_lock.h"
#include "common/base/log.h"

enum export_relation export_relation(struct export_identity a, struct export_identity b)
{
	if (!a.place || !b.place)
		return EXPORT_PERHAPS_SAME;
	if (a.place == b.place && a.folder == b.folder)
		return EXPORT_SAME;
	return a.place == b.place || a.folder == b.folder ? EXPORT_PERHAPS_SAME : EXPORT_OTHER;
}

char *stranded_message(const struct known_mount *known, enum export_relation relation)
{
	static const char *const asides[] = {[EXPORT_SAME] = ", which is this same folder,",
					     [EXPORT_PERHAPS_SAME] = ", which may be this same folder,",
					     [EXPORT_OTHER] = ""};
	g_autofree char *work = known_mount_describe_work(known);
	const char *cure = known->changes
				   ? "to send that, run 'stagefs remount' with that path and an empty folder"
			   : known->trouble ? "mount its source with that --state to find out"
					    : "save what you need from there, then remove the folder "
					      "'damaged-*' or 'unsent' that held it";
	return g_strdup_printf("%s%s is not mounted, and has %s in %s; %s",
			       *known->source ? known->source : "an earlier mount", asides[relation], work,
			       known->state, cure);
}

void stranded_warn(const char *own, struct export_identity export)
{
	g_autoptr(GPtrArray) stranded = known_mounts_stranded(own);
	for (guint i = 0; i < stranded->len; i++) {
		const struct known_mount *known = stranded->pdata[i];
		enum export_relation relation = export_relation(export, known->export);
		g_autofree char *message = stranded_message(known, own ? relation : EXPORT_OTHER);
		if (relation != EXPORT_OTHER)
			log_line("warning: %s", message);
	}
}

/*
 * The pump remembers for each device which changes it has applied. From one ssh name to another the device
 * stays the same. Otherwise it does not, and a change that was on its way could not be sent exactly once.
 */
char *stranded_find(const char *own, struct export_identity export, bool over_ssh)
{
	g_autoptr(GPtrArray) stranded = known_mounts_stranded(own);
	for (guint i = 0; i < stranded->len; i++) {
		const struct known_mount *known = stranded->pdata[i];
		bool same_device = over_ssh && !*known->pump_key;
		if (known->changes && !known->trouble && !known->link &&
		    (same_device || !known->maybe_sent) &&
		    export_relation(export, known->export) == EXPORT_SAME)
			return g_strdup(known->state);
	}
	return NULL;
}

static int swap_keys(const struct folder_lock *a, const struct folder_lock *b)
{
	return renameat2(a->folder, "device.key", b->folder, "device.key", RENAME_EXCHANGE) ? errno : 0;
}

void stranded_take_over(const char *own, const char *other)
{
	g_autoptr(KnownMount) known = known_mount_read(other);
	auto_folder_lock own_lock = FOLDER_UNLOCKED;
	auto_folder_lock other_lock = FOLDER_UNLOCKED;
	g_autofree char *why = NULL, *work = known_mount_describe_work(known);
	if (lock_folder(own, &own_lock, &why) || lock_folder(other, &other_lock, &why)) {
		log_line("cannot take along the unsent changes of %s: %s", known->source, why);
		return;
	}
	/* A pump knows a paired device by its key, so each key stays with the name that it was used under. */
	int error = swap_keys(&own_lock, &other_lock);
	if (!error && renameat2(AT_FDCWD, own, AT_FDCWD, other, RENAME_EXCHANGE)) {
		error = errno;
		swap_keys(&own_lock, &other_lock);
	}
	if (error)
		log_line("cannot take along the unsent changes of %s: %s", known->source, g_strerror(error));
	else
		log_line("this is the folder that was mounted as %s; taking along its %s, cache, pins and "
			 "settings",
			 known->source, work);
}
