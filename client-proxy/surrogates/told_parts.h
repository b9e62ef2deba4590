/*
 * Keeps track of which tickets the pump has a copy of, for the standing order.
 *
 * While there is an order, triggers mark a row of `told_parts` as `due` whenever its ticket changes. Its
 * `fingerprint` is that of the chunks last sent, so that they are not sent again, or 0 if the pump's copy is
 * unknown. `sent` marks the rows of the message that the pump has yet to acknowledge. Call it on the loop.
 */
#pragma once

#include "client-proxy/surrogates/surrogate.h"

#define MARK_TOLD_PART(row)                                                                \
	"INSERT INTO told_parts VALUES(" row ".ino, " row ".part, " row ".lease, 0, 1, 0)" \
	" ON CONFLICT(ino, part, lease) DO UPDATE SET due = 1;"
#define WHILE_ORDER_STANDS " ON tickets WHEN EXISTS (SELECT 1 FROM standing_order) BEGIN "

/* clang-format off */
#define TOLD_PARTS_SCHEMA \
	"CREATE TABLE standing_order(id);" \
	"CREATE TABLE told_parts(ino, part, lease, fingerprint, due, sent, PRIMARY KEY(ino, part, lease))" \
	" WITHOUT ROWID;" \
	"CREATE INDEX told_parts_due ON told_parts(ino) WHERE due;" \
	"CREATE INDEX told_parts_sent ON told_parts(ino) WHERE sent;" \
	"CREATE TRIGGER tell_added AFTER INSERT" WHILE_ORDER_STANDS MARK_TOLD_PART("new") "END;" \
	"CREATE TRIGGER tell_deleted AFTER DELETE" WHILE_ORDER_STANDS MARK_TOLD_PART("old") "END;" \
	"CREATE TRIGGER tell_changed AFTER UPDATE" WHILE_ORDER_STANDS MARK_TOLD_PART("old") \
		MARK_TOLD_PART("new") "END;"
/* clang-format on */

/* The id of the standing order, or 0. */
uint64_t told_parts_order(struct db *db);

/* Begins a new order, of whose tickets the pump has none. With 0 there is no order. */
void told_parts_reset(struct db *db, uint64_t id);

/* Call when a file has another path or version. Returns whether the pump is to be told. */
bool told_parts_touch(struct db *db, uint64_t ino);

/* Call when the pump has changed its copy of a part. */
void told_parts_doubt(struct db *db, uint64_t ino, uint64_t part, uint64_t lease);

bool told_parts_any_due(struct db *db);

/* Appends records for some of the due parts to a MSG_STANDING_PARTS. Only one may be under way. */
void told_parts_put(struct db *db, const GPtrArray *surrogates, GByteArray *message);

/* Call when the pump has stored that message, or when it never will. */
void told_parts_stored(struct db *db);
void told_parts_lost(struct db *db);
