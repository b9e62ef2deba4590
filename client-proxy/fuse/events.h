/*
 * Tells programs on the laptop of changes made elsewhere, as a local disk would. Watchers get inotify events,
 * and a working directory follows its folder. The second does not depend on the `events` setting.
 *
 * Changes are collected by name (changed_names.h). Then one replay after another (replay.h) takes each name
 * from what watchers were last told to what the view has now.
 */
#pragma once

#include "client-proxy/fuse/fs.h"

struct mount_events;

struct mount_events *mount_events_new(struct fs *fs);
void mount_events_free(struct mount_events *events); /* when they are idle */
bool events_are_idle(const struct mount_events *events);
struct event_counts events_counts(const struct mount_events *events);

/* Starts no replay for that long. While one runs, the mount is busy and cannot be unmounted. */
void events_pause(struct mount_events *events, int64_t time);

/* Call for each change in the mirror that is not our own. */
void events_note_mirror(struct mount_events *events, const struct mirror_change *change);

/* Call just before the log changes what a name leads to, as it does in a conflict. */
void events_note_name(struct mount_events *events, uint64_t folder, const char *name);

/* Returns how long the kernel may cache a name: 0 while a replay may have to give another answer for it. */
int64_t events_limit_lifetime(const struct mount_events *events, uint64_t folder, const char *name,
			      int64_t good_for);
