/*
 * Tells work from scans (grep -r, a backup, find -exec) before opens reach the history.
 *
 * The opens of each process are held back until it pauses. A burst is a scan if it is long, seldom
 * repeats a file, and either goes through its folders in order of name or takes nearly all of them.
 */
#pragma once

#include "predict/history.h"

/* Scans of so many files leave no mark in the history. */
enum { SWEEP_MAX = 1024 };

struct scans;

struct scans *scans_new(const struct predict_catalogue *catalogue, struct history *history);
void scans_free(struct scans *scans);

/* Returns whether the open is part of a scan, as far as can be told yet. */
bool scans_opened(struct scans *scans, uint64_t id, uint64_t size, int pid, int64_t now);

/* What scans_opened said of the file's latest open, if that was not long ago. */
bool scans_took(const struct scans *scans, uint64_t id);

/* Hands the history the bursts that have ended (all, with INT64_MAX). Says whether work is still held. */
bool scans_settle(struct scans *scans, int64_t now);
