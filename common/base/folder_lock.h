/*
 * The lock that keeps two processes out of one folder, even from two hosts that share it. It has two
 * parts. NFS and SMB pass on only the locks of regular files, so one is on a file in the folder, which
 * also names the host that took it last. The other is a flock on the folder: version 0.1.0 knows only that.
 */
#pragma once

struct folder_lock {
	int folder; /* the open folder, for openat and the like */
	int file;
};

#define FOLDER_UNLOCKED ((struct folder_lock){-1, -1})

/* Declares a lock that is released when it goes out of scope. Start it as FOLDER_UNLOCKED. */
#define auto_folder_lock __attribute__((cleanup(unlock_folder))) struct folder_lock

/*
 * Makes `folder` (0700) if need be, and locks it without waiting. Returns 0, or a negative errno with
 * *why and *lock unlocked: -EBUSY if it is taken.
 */
int lock_folder(const char *folder, struct folder_lock *lock, char **why);
void unlock_folder(struct folder_lock *lock); /* does nothing if it is not held */

/* Only the flock, for a folder that holds nothing of lasting value. Returns the descriptor that holds it. */
int lock_folder_on_host(const char *folder, char **why);

/* Locks a file that is open for writing, until it is closed. Returns 0, -EBUSY or another negative errno. */
int lock_file(int fd);

/* These return the name of a host (g_free it), or NULL if it is this host or there is none. */
char *folder_last_other_host(const char *folder);    /* that took the lock last */
char *folder_current_other_host(const char *folder); /* that holds it now */
