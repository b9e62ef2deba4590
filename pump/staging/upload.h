/* What uploader.c and pack_uploads.c share. Together they implement uploader.h. */
#pragma once

#include "common/proto/pack_folder.h"
#include "common/proto/packer.h"
#include "pump/staging/upload_window.h"
#include "pump/staging/uploader.h"

#define STALLED_AFTER (5 * SECOND)

enum { RELAY_BATCH = 4 * BLOB_MAX };

/* One request's worth of blobs: a batch, or for a bucket a pack of batches. */
struct blob_upload {
	GList link;
	struct uploader *uploader;
	uint64_t tag;
	bool is_relayed;
	bool held;	/* waiting for room in the window */
	size_t granted; /* bytes sent directly */

	struct batch *batch;
	struct transfer *transfer;
	unsigned tries;

	struct pack pack;
	struct s3_call *call;
	size_t relayed, answered; /* bytes of the pack */
};

struct uploader {
	struct uploader_host host;
	uint64_t lease;
	char *url;
	struct http *http;
	GQueue uploads; /* oldest first */
	struct upload_window window;
	size_t queued;	     /* as last read from the kernel, plus what was granted since */
	int64_t progress_at; /* when bytes were last acknowledged, or a reply came */
	struct timer tick;
	bool relaying;
	int64_t probe_at;

	struct surrogate_session session;
	struct transfer *probe;

	struct s3 *s3; /* NULL unless the target is a bucket, like all that follows */
	struct pack_folder folder;
	struct packer *packer;
	struct s3_call *ping;
	uint64_t last_tag;
	bool expects_more;
	struct s3_counts reported;
};

/* In uploader.c. */
struct blob_upload *blob_upload_new(struct uploader *uploader, uint64_t tag);
void upload_finish(struct blob_upload *upload, int error); /* frees it, and reports its batches */
size_t upload_may_send(void *upload, size_t wanted);
void uploader_watch_progress(struct uploader *uploader); /* call when a direct upload starts */
void uploader_start_relaying(struct uploader *uploader, const char *why);
void uploader_probed(struct uploader *uploader, bool is_reachable);
size_t uploader_relay_total(const struct uploader *uploader);

/* In pack_uploads.c. */
void pack_uploads_init(struct uploader *uploader, const struct target *target);
void pack_uploads_clear(struct uploader *uploader);
void pack_uploads_add(struct uploader *uploader, struct batch *batch, uint64_t tag);

/* Starts the uploads and sends the pieces that are due. Call it after any change in the uploads. */
void pack_uploads_advance(struct uploader *uploader);
void pack_uploads_answered(struct blob_upload *upload, int error);
void pack_uploads_report_counts(struct uploader *uploader);
