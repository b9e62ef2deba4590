/*
 * The standing orders of all devices. It stores what a connected device sends, hands over the tickets when
 * one returns, and starts and ends the work for those that are away. It runs on the orders' thread, and may
 * block on the disk.
 */
#pragma once

#include "pump/standing/absence.h"

struct order_book;

/* Takes ownership of a message for the device's connection number `connection`. */
typedef void (*book_send_fn)(void *context, uint64_t device, uint64_t connection, GByteArray *message);

/* Copies `host`. */
struct order_book *order_book_new(const struct absence_host *host, book_send_fn send, void *context);

/* Stops all work. Surveys that are running free themselves, by the end of workers_free and loop_drain. */
void order_book_free(struct order_book *book);

/* Takes up the stored order of a device, if there is one. The device counts as away. */
void order_book_load(struct order_book *book, uint64_t device);

/* Stops the work for the device, and sends it MSG_STANDING_TICKETS and MSG_STANDING_REPORT. */
void order_book_arrive(struct order_book *book, uint64_t device, uint64_t connection);
void order_book_leave(struct order_book *book, uint64_t device);

/* Handles a message that has been checked, from a device that has arrived. */
void order_book_take(struct order_book *book, uint64_t device, uint64_t connection, uint8_t type,
		     GBytes *body);

/* Deletes the device's order. */
void order_book_end(struct order_book *book, uint64_t device);

/* Takes encoded callbacks, which say that the export has changed. */
void order_book_follow(struct order_book *book, GBytes *callbacks);
