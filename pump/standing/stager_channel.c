#include "pump/standing/stager_channel.h"

#include "common/base/log.h"
#include "common/tunnel/frames.h"

struct stager_channel {
	struct stager_host host; /* this and `stager` belong to the main loop */
	struct stager *stager;
	struct loop *loop;
	channel_fn received; /* NULL once closed */
	void *context;
};

struct channel_message {
	struct stager_channel *channel;
	GByteArray *bytes;
};

static void post(struct loop *loop, task_fn call, struct stager_channel *channel, GByteArray *bytes)
{
	struct channel_message *message = g_new(struct channel_message, 1);
	*message = (struct channel_message){channel, bytes};
	loop_post(loop, call, message);
}

/* Returns the message's type, and leaves `in` at its body. The stager does not compress its messages. */
static uint8_t open_message(const GByteArray *bytes, struct reader *in)
{
	*in = wire_reader(bytes->data + MESSAGE_HEADER, bytes->len - MESSAGE_HEADER);
	return bytes->data[1];
}

static void deliver(void *context)
{
	g_autofree struct channel_message *message = context;
	g_autoptr(GByteArray) bytes = message->bytes;
	struct reader body;
	uint8_t type = open_message(bytes, &body);
	if (message->channel->received)
		message->channel->received(message->channel->context, type, &body);
}

static void send_back(void *context, G_GNUC_UNUSED enum lane lane, GByteArray *bytes)
{
	struct stager_channel *channel = context;
	post(channel->loop, deliver, channel, bytes);
}

static void submit(void *context)
{
	g_autofree struct channel_message *message = context;
	g_autoptr(GByteArray) bytes = message->bytes;
	struct stager_channel *channel = message->channel;
	struct reader body;
	uint8_t type = open_message(bytes, &body);
	if (!channel->stager)
		channel->stager = stager_new(&channel->host);
	if (!stager_submit(channel->stager, type, &body))
		log_line("the stager has refused a message (type %u) of a standing order", type);
}

static void free_stager(void *context)
{
	struct stager_channel *channel = context;
	g_clear_pointer(&channel->stager, stager_free);
	loop_post(channel->loop, g_free, channel);
}

struct stager_channel *stager_channel_open(const struct stager_host *host, struct loop *loop,
					   channel_fn received, void *context)
{
	struct stager_channel *channel = g_new(struct stager_channel, 1);
	*channel = (struct stager_channel){*host, NULL, loop, received, context};
	channel->host.send = send_back;
	channel->host.session = channel;
	return channel;
}

void stager_channel_send(struct stager_channel *channel, GByteArray *message)
{
	post(channel->host.loop, submit, channel, message);
}

void stager_channel_close(struct stager_channel *channel)
{
	channel->received = NULL;
	loop_post(channel->host.loop, free_stager, channel);
}
