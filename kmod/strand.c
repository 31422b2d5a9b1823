// SPDX-License-Identifier: GPL-2.0
/*
 * Strands. A request stays on its strand until it is answered. When the socket breaks, those that
 * were sent go out again on the next one, in order. If there is none, they are routed anew.
 */

#include <linux/file.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/tcp.h>
#include <net/ipv6.h>

#include "io.h"
#include "trace.h"

#define MAX_SERVERS	4096
#define MAX_OFFENCES	3
/* Requests sent on a strand since its oldest unanswered one. */
#define WINDOW		512

static void wake_sender(struct plait_strand *strand)
{
	queue_work(strand->server->mount->queues[PLAIT_SENDERS], &strand->sender);
}

/* Frees the sender and the receiver from the socket, and has the sender drop it. */
static void sever(struct plait_strand *strand)
{
	struct socket *socket = NULL;

	mutex_lock(&strand->lock);
	if (strand->socket && !strand->broken) {
		strand->broken = true;
		socket = strand->socket;
		get_file(socket->file);
	}
	mutex_unlock(&strand->lock);
	/* A socket's lock comes before mmap_lock, under which page faults take the strand's. */
	if (socket) {
		kernel_sock_shutdown(socket, SHUT_RDWR);
		sockfd_put(socket);
	}
	wake_sender(strand);
}

/* Counts reads in or out, and returns for how long the server has had some. */
static u64 count_reads(struct plait_server *server, int more)
{
	u64 now, nanos;

	spin_lock(&server->lock);
	now = ktime_get_ns();
	if (server->reads)
		server->reading_nanos += now - server->counted_at;
	server->counted_at = now;
	server->reads += more;
	nanos = server->reading_nanos;
	spin_unlock(&server->lock);
	return nanos;
}

static void count_request(const struct plait_request *request, int more)
{
	if (request->io->op == PLAIT_WIRE_READ)
		count_reads(request->strand->server, more);
}

static void let_go(struct plait_request *request)
{
	if (atomic_dec_and_test(&request->users))
		plait_request_answered(request);
}

static struct plait_request *find_sent(struct plait_strand *strand, u64 tag)
{
	struct plait_request *request, *found = NULL;

	mutex_lock(&strand->lock);
	list_for_each_entry(request, &strand->sent, link) {
		if (request->tag == tag) {
			found = request;
			break;
		}
	}
	mutex_unlock(&strand->lock);
	return found;
}

static int receive_one(struct plait_strand *strand)
{
	struct plait_wire_reply reply;
	struct plait_request *request;
	int err = plait_receive_head(strand, &reply);

	if (err)
		return err;
	request = find_sent(strand, le64_to_cpu(reply.frame.tag));
	err = request ? plait_receive_rest(strand, &reply, request) : -EPROTO;
	if (err)
		return err;

	trace_plait_reply(request, plait_request_op(request), request->sent_at - request->queued_at,
			  ktime_get_ns() - request->sent_at, strand->server->id, strand->index);
	mutex_lock(&strand->lock);
	list_del(&request->link);
	count_request(request, -1);
	strand->offences = 0;
	strand->requests++;
	if (!request->status && request->io->op == PLAIT_WIRE_READ)
		strand->bytes_read += request->moved;
	else if (!request->status)
		strand->bytes_written += request->moved;
	if (!list_empty(&strand->queued))
		wake_sender(strand); /* the window may have been full */
	mutex_unlock(&strand->lock);
	let_go(request);
	return 0;
}

static bool expects_reply(struct plait_strand *strand)
{
	bool expects;

	mutex_lock(&strand->lock);
	expects = !strand->broken && !list_empty(&strand->sent);
	mutex_unlock(&strand->lock);
	return expects;
}

static void run_receiver(struct work_struct *work)
{
	struct plait_strand *strand = container_of(work, struct plait_strand, receiver);
	unsigned int flags = memalloc_noio_save();
	int err = 0;

	while (!err && expects_reply(strand)) {
		err = receive_one(strand);
		cond_resched();
	}
	if (err == -EPROTO) {
		pr_warn_ratelimited("plait: I/O server %u sent a malformed reply\n",
				    strand->server->id);
		mutex_lock(&strand->lock);
		strand->offences++;
		mutex_unlock(&strand->lock);
	}
	if (err)
		sever(strand);
	memalloc_noio_restore(flags);
}

/*
 * The steps of the sender. Each is entered with the strand's lock and returns with it, and drops it
 * in between.
 */

/* ETIMEDOUT is only for the requests that are overdue. */
static void fail_queued(struct plait_strand *strand, int error)
{
	struct plait_request *request, *next;
	LIST_HEAD(failed);

	list_for_each_entry_safe(request, next, &strand->queued, link)
		if (error != -ETIMEDOUT || plait_request_overdue(request))
			list_move_tail(&request->link, &failed);
	if (error == -EIO)
		strand->offences = 0;
	mutex_unlock(&strand->lock);
	list_for_each_entry_safe(request, next, &failed, link) {
		count_request(request, -1);
		if (error == -EHOSTDOWN)
			plait_request_unreachable(request);
		else
			plait_request_end(request, error);
	}
	mutex_lock(&strand->lock);
}

static void drop_socket(struct plait_strand *strand)
{
	struct socket *socket = strand->socket;

	mutex_unlock(&strand->lock);
	flush_work(&strand->receiver);
	mutex_lock(&strand->lock);
	list_splice_init(&strand->sent, &strand->queued);
	strand->socket = NULL;
	strand->broken = false;
	sockfd_put(socket);
	fail_queued(strand, -ETIMEDOUT);
}

/* The daemon answers once it has attached a socket, or has tried in vain. */
static void dial(struct plait_strand *strand)
{
	struct plait_mount *mount = strand->server->mount;
	struct plait_call call = {
		.up.op = PLAIT_OP_DIAL,
		.up.server = strand->server->id,
		.up.strand = strand->index,
		.patience = mount->timeout,
	};
	int err;

	mutex_unlock(&strand->lock);
	err = plait_call_into(mount, &call, NULL, 0);
	mutex_lock(&strand->lock);
	if (err != -EHOSTDOWN && (err != -ETIMEDOUT || !mount->timeout))
		err = -EIO;
	if (!strand->socket)
		fail_queued(strand, err);
}

static void send_first(struct plait_strand *strand)
{
	struct plait_request *request = list_first_entry(&strand->queued, typeof(*request), link);

	request->tag = ++strand->last_tag;
	request->sent_at = ktime_get_ns();
	atomic_set(&request->users, 2);
	list_move_tail(&request->link, &strand->sent);
	mutex_unlock(&strand->lock);

	queue_work(strand->server->mount->queues[PLAIT_RECEIVERS], &strand->receiver);
	if (plait_send_request(strand, request))
		sever(strand);
	let_go(request);
	cond_resched();
	mutex_lock(&strand->lock);
}

static bool window_full(struct plait_strand *strand)
{
	struct plait_request *oldest = list_first_entry_or_null(&strand->sent, typeof(*oldest),
								link);

	return oldest && strand->last_tag - oldest->tag >= WINDOW;
}

static void run_sender(struct work_struct *work)
{
	struct plait_strand *strand = container_of(work, struct plait_strand, sender);
	unsigned int flags = memalloc_noio_save();

	mutex_lock(&strand->lock);
	while (strand->broken || (!list_empty(&strand->queued) && !window_full(strand))) {
		if (strand->broken)
			drop_socket(strand);
		else if (strand->offences >= MAX_OFFENCES)
			fail_queued(strand, -EIO);
		else if (!strand->socket)
			dial(strand);
		else
			send_first(strand);
	}
	mutex_unlock(&strand->lock);
	memalloc_noio_restore(flags);
}

void plait_strand_queue(struct plait_request *request)
{
	struct plait_strand *strand = request->strand;

	request->queued_at = ktime_get_ns();
	count_request(request, 1);
	mutex_lock(&strand->lock);
	list_add_tail(&request->link, &strand->queued);
	wake_sender(strand);
	mutex_unlock(&strand->lock);
}

static struct plait_server *add_server(struct plait_mount *mount, u32 id)
{
	struct plait_server *server;
	unsigned int i;

	lockdep_assert_held(&mount->setup);
	if (!mount->strands || mount->server_count == MAX_SERVERS)
		return ERR_PTR(-EINVAL);
	server = kvzalloc(struct_size(server, strands, mount->strands), GFP_KERNEL);
	if (!server)
		return ERR_PTR(-ENOMEM);
	server->mount = mount;
	server->id = id;
	spin_lock_init(&server->lock);
	for (i = 0; i < mount->strands; i++) {
		struct plait_strand *strand = &server->strands[i];

		strand->server = server;
		strand->index = i;
		INIT_WORK(&strand->sender, run_sender);
		INIT_WORK(&strand->receiver, run_receiver);
		mutex_init(&strand->lock);
		INIT_LIST_HEAD(&strand->queued);
		INIT_LIST_HEAD(&strand->sent);
	}
	if (xa_insert(&mount->servers, id, server, GFP_KERNEL)) {
		kvfree(server);
		return ERR_PTR(-ENOMEM);
	}
	mount->server_count++;
	return server;
}

/* Returns a server's strands. Those of a server that is new to the mount have no sockets yet. */
struct plait_server *plait_server_get(struct plait_mount *mount, u32 id)
{
	struct plait_server *server = xa_load(&mount->servers, id);
	unsigned int flags;

	if (server)
		return server;
	flags = memalloc_noio_save();
	mutex_lock(&mount->setup);
	server = xa_load(&mount->servers, id) ?: add_server(mount, id);
	mutex_unlock(&mount->setup);
	memalloc_noio_restore(flags);
	return server;
}

/* For a server that has gone without a word, which TCP would take long to find out. */
void plait_server_sever(struct plait_mount *mount, u32 id)
{
	struct plait_server *server = xa_load(&mount->servers, id);
	unsigned int i;

	for (i = 0; server && i < mount->strands; i++)
		sever(&server->strands[i]);
}

/* Each sender goes on to dial, which fails, and that fails its requests. */
void plait_servers_abort(struct plait_mount *mount)
{
	struct plait_server *server;
	unsigned long id;

	lockdep_assert_held(&mount->setup);
	xa_for_each(&mount->servers, id, server)
		plait_server_sever(mount, id);
}

static int install(struct plait_strand *strand, struct socket *socket)
{
	struct sock *sk = socket->sk;
	int err = 0;

	if (!sk_is_tcp(sk) && !(sk->sk_family == AF_UNIX && sk->sk_type == SOCK_STREAM))
		return -EPROTOTYPE;
	mutex_lock(&strand->lock);
	if (plait_aborted(strand->server->mount)) {
		err = -ENOTCONN;
	} else if (strand->socket) {
		err = -EBUSY;
	} else {
		/* Reclaim may be waiting for this socket, so it must not wait for reclaim. */
		sk->sk_allocation = GFP_NOIO;
		plait_avoid_task_frag(sk);
		sk->sk_rcvtimeo = strand->server->mount->timeout ?: MAX_SCHEDULE_TIMEOUT;
		strand->socket = socket;
		strand->sockets++;
	}
	mutex_unlock(&strand->lock);
	return err;
}

int plait_strand_attach(struct plait_mount *mount, const struct plait_socket *given)
{
	struct plait_server *server;
	struct socket *socket;
	int err;

	if (given->zero || given->strand >= READ_ONCE(mount->strands))
		return -EINVAL;
	socket = sockfd_lookup(given->fd, &err);
	if (!socket)
		return err;
	server = plait_server_get(mount, given->server);
	err = IS_ERR(server) ? PTR_ERR(server) : install(&server->strands[given->strand], socket);
	if (err)
		sockfd_put(socket);
	return err;
}

static void describe_socket(struct sock *sk, struct plait_strand_stats *stats)
{
	struct in6_addr local, remote;

	if (!sk_is_tcp(sk))
		return;
	ipv6_addr_set_v4mapped(sk->sk_rcv_saddr, &local);
	ipv6_addr_set_v4mapped(sk->sk_daddr, &remote);
#if IS_ENABLED(CONFIG_IPV6)
	if (sk->sk_family == AF_INET6) {
		local = sk->sk_v6_rcv_saddr;
		remote = sk->sk_v6_daddr;
	}
#endif
	memcpy(stats->local, &local, sizeof(local));
	memcpy(stats->remote, &remote, sizeof(remote));
	stats->round_trip_micros = READ_ONCE(tcp_sk(sk)->srtt_us) >> 3;
	stats->retransmits = READ_ONCE(tcp_sk(sk)->total_retrans);
}

int plait_strand_stats(struct plait_mount *mount, struct plait_strand_stats *stats)
{
	u32 position = stats->position;
	struct plait_server *server;
	struct plait_strand *strand;
	unsigned long id;

	xa_for_each(&mount->servers, id, server) {
		if (position < mount->strands)
			break;
		position -= mount->strands;
	}
	if (!server)
		return -ENOENT;
	strand = &server->strands[position];
	stats->server = server->id;
	stats->strand = strand->index;
	stats->reading_nanos = count_reads(server, 0);
	mutex_lock(&strand->lock);
	stats->connected = strand->socket && !strand->broken &&
			   !READ_ONCE(strand->socket->sk->sk_shutdown) &&
			   READ_ONCE(strand->socket->sk->sk_state) == TCP_ESTABLISHED;
	if (stats->connected)
		describe_socket(strand->socket->sk, stats);
	stats->requests = strand->requests;
	stats->bytes_read = strand->bytes_read;
	stats->bytes_written = strand->bytes_written;
	stats->redials = strand->sockets ? strand->sockets - 1 : 0;
	mutex_unlock(&strand->lock);
	return 0;
}
