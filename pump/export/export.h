/*
 * The exported folder. This is the only way from a client's path to a descriptor, and from a file to its
 * attributes. It ensures that no path leaves the export, follows a symlink, or enters the pump's state
 * folder or anything that is excluded.
 *
 * Everything here may block on the disk, and is safe from any thread. The root is not held open, so that it
 * can be unmounted. While it is away, opening anything fails with -EHOSTDOWN. On any other volume that is not
 * present, opening fails with -VOLUME_UNAVAILABLE. Use and close the descriptors with volumes/io.h.
 */
#pragma once

#include "common/proto/exclusions.h"
#include "pump/volumes/probe.h"
#include "pump/volumes/volume_manager.h"

enum { EXPORT_HIDDEN = -EXDEV };

struct export;

struct export_settings {
	const char *directory;
	const char *state; /* the pump's state folder, which must exist */
	bool read_only;
	task_fn volumes_changed; /* called on any thread */
	void *context;
	char *const *exclude; /* the values of --exclude, or NULL */
};

/* Fails with *why if `directory` is not a readable folder. */
int export_new(const struct export_settings *settings, struct export **export, char **why);
void export_free(struct export *export);

struct volume_manager *export_volumes(const struct export *export);
const char *export_path(const struct export *export);
const char *export_state(const struct export *export); /* the export's own folder in the state folder */

/* The folder inside export_state for one device: its intent log, spool and history. The caller frees it. */
char *export_device_folder(const struct export *export, uint64_t device);
char *device_folder_in(const char *export_state, uint64_t device); /* the same, with no open export */

/* Checks that the export is present. Returns 0, or -EHOSTDOWN with *why. */
int export_check(struct export *export, char **why);

/*
 * Opens the folder at `path` with O_PATH, and describes it in *folder. Fails with -ESTALE if there is no such
 * folder, or with -EACCES or -EHOSTDOWN.
 */
int export_open_folder(struct export *export, const char *path, struct inode_info *folder);

/* The same for the parent of `path`. Sets *name to the last component, or to "." for the export itself. */
int export_open_parent(struct export *export, const char *path, struct inode_info *folder, const char **name);

/*
 * Stats `name` in the open `folder`. With "" it stats the descriptor itself, which may then be any file.
 * `volume` is the descriptor's volume, and `path` is the file's path in the export. Fails with EXPORT_HIDDEN
 * for a file that clients must not see.
 */
int export_stat(struct export *export, struct mounted_volume volume, int folder, const char *name,
		const char *path, struct inode_info *inode);

const struct exclusions *export_exclusions(const struct export *export); /* or NULL */

/* Whether --exclude hides `path`. */
bool export_excludes(struct export *export, const char *path);

/* Whether `name` may be another name of an excluded file. Check each name that comes from a client. */
bool export_is_alias(const struct export *export, const struct mounted_volume *volume, int folder,
		     const char *name);

/* Whether this is a hidden name under which FUSE or NFS keeps a removed file while it is still open. */
bool export_is_removed_file(const struct mounted_volume *volume, const char *name);

/* For a name that exists: false if the volume ignores case and stores the name in another letter case. */
bool export_has_spelling(const struct mounted_volume *volume, int folder, const char *name);

/* True if the pump's state lies somewhere below the folder `name`, which therefore must not move. */
bool export_holds_state(const struct export *export, int folder, const char *name);

/* A regular file, open for reading at one version. */
struct export_file {
	int fd;
	struct attr attr;
	bool local;
};

/*
 * Opens the file at `path`. A `version` of 0 accepts any version. If the file has only just changed, this
 * waits for the next clock tick, so that any later write changes the version. The caller closes `fd`. Fails
 * with -ESTALE (no such file there, or another id or version), -EACCES, or -EHOSTDOWN (export away).
 */
int export_open_file(struct export *export, const char *path, uint64_t id, uint64_t version,
		     struct export_file *file);

/* True if the file still has the version that it was opened at. Call it after reading. */
bool export_file_unchanged(struct export *export, const struct export_file *file);

/* Returns the path of `name` in the folder at `path`. The caller frees it. */
char *path_join(const char *path, const char *name);
