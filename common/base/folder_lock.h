/*
 * Keeps two processes from using one folder, even if they run on two hosts that share it.
 *
 * It takes two locks. One is on a regular file in the folder, because NFS and SMB pass only those to the
 * server. That file also names the host that took the lock last. The other is a flock on the folder
 * itself, which is the only lock that version 0.1.0 checks.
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

/*
 * Takes only the flock, which excludes processes on this host. It is for folders that hold nothing of
 * lasting value. Returns the descriptor that holds the lock, or a negative errno with *why.
 */
int lock_folder_on_host(const char *folder, char **why);

/* Locks a file that is open for writing, until it is closed. Returns 0, -EBUSY or another negative errno. */
int lock_file(int fd);

/* These return the name of a host (g_free it), or NULL if it is this host or there is none. */
char *folder_last_other_host(const char *folder);    /* that took the lock last */
char *folder_current_other_host(const char *folder); /* that holds it now */
