/*
 * Tracks the inodes that the kernel knows. Each has a FUSE lookup count. The few that need more state, such
 * as open files, also have a struct inode. All of it is in memory, and belongs to the loop's thread.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct inodes;

/* Extra state of one inode. inodes_use creates it, and inodes_free_if_unused frees it once it is not needed.
 */
struct inode {
	uint64_t ino;
	unsigned opens;
	unsigned read_write_opens; /* only these can be mapped for writing */
	unsigned purges;	   /* invalidations of the kernel's page cache that are in progress */
	uint64_t shown;		   /* while it is open, the size that the kernel has been given */
	uint64_t longest;	   /* the kernel's size is at most this, whichever replies it has ignored */
	uint64_t longest_lately;   /* the largest size given since the kernel's was last checked */
	int64_t shrunk_at;	   /* when the kernel last learned that the open file is shorter, or 0 */
	int64_t touched;	   /* a folder's mtime after a local change; kept even if its op is dropped */
	uint64_t held;		   /* the id under which the pump keeps the open file readable, or 0 */
	bool wants_hold;	   /* it is open for reading: see holds.h */
	bool became_copy;	   /* it has become a conflict copy while it was open */
	bool unlinked;		   /* this laptop removed its last name */
	bool forced;		   /* made read-only on this laptop, so its changes carry CHANGE_FORCE */
};

struct inodes *inodes_new(void);
void inodes_free(struct inodes *inodes);

/*
 * Raise and lower the kernel's lookup count. inodes_forget returns whether it has reached zero, and then
 * frees the struct inode unless that is in use.
 */
void inodes_remember(struct inodes *inodes, uint64_t ino);
bool inodes_forget(struct inodes *inodes, uint64_t ino, uint64_t count);
bool inodes_is_known(const struct inodes *inodes, uint64_t ino);

/* A node is seen once a program has looked it up. The mount's own lookups, which raise events, do not count.
 */
void inodes_remember_unseen(struct inodes *inodes, uint64_t ino);
bool inodes_is_seen(const struct inodes *inodes, uint64_t ino);

/* Notes that the kernel may hold pages of a known file. */
void inodes_mark_paged(struct inodes *inodes, uint64_t ino);

/* Returns a new array of the inos (uint64_t) that inodes_mark_paged has marked. */
GArray *inodes_paged(const struct inodes *inodes);

/*
 * True while an open file's new `size` has to be kept from the kernel, because its old pages are still being
 * dropped. The last page is padded with zeroes, which readers would get if the file grew. If it shrank, the
 * kernel would write zeroes into a page that a reader may be copying.
 */
bool inodes_must_hide_size(const struct inodes *inodes, uint64_t ino, uint64_t size);

/* Returns the size to give the kernel for a file that has `size` bytes, and notes that it was given. */
uint64_t inodes_show_size(struct inodes *inodes, uint64_t ino, uint64_t size);

/*
 * Returns how much longer a purge must count as in progress, so that a file which has just shrunk does not
 * grow. The thread that brought the kernel the smaller size goes on to zero the tail of the last page, and
 * nothing tells us when it has.
 */
int64_t inodes_until_settled(const struct inodes *inodes, uint64_t ino);

/* Call when a file may have shrunk without the kernel's knowledge. */
void inodes_note_shrink(struct inodes *inodes, uint64_t ino);

/* Call when the kernel itself has truncated an open file to `size`. */
void inodes_truncate(struct inodes *inodes, uint64_t ino, uint64_t size);

/* Call when a write has extended the file to `size`, which the kernel therefore knows already. */
void inodes_extend(struct inodes *inodes, uint64_t ino, uint64_t size);

/* Both return the inode's record. If it has none, inodes_find returns NULL and inodes_use creates one. */
struct inode *inodes_find(const struct inodes *inodes, uint64_t ino);
struct inode *inodes_use(struct inodes *inodes, uint64_t ino);

/*
 * Frees the record, unless the inode is open, is being purged, or is known to the kernel and has `touched`,
 * `unlinked` or `forced` set, or may be longer there than it is.
 */
void inodes_free_if_unused(struct inodes *inodes, struct inode *inode);

/* Lists every struct inode. */
GList *inodes_in_use(const struct inodes *inodes); /* free it with g_list_free */
