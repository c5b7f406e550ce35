/* Exposes the C codec on the host, so that tests can hold it against the Python one.
 *
 *     codec_check receive   Frames on standard input; a line of numbers for each request, then the bad frames.
 *     codec_check send      Lines as in `send` below on standard input; frames on standard output.
 */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "rtemg_codec.h"

static void print_feedback(const rtemg_feedback *feedback) {
    rtemg_figures f;
    printf("Feedback %" PRIu32 " %" PRIu32 " %u %u %u", feedback->sequence, feedback->sample, feedback->age_ms,
           feedback->train, feedback->output);
    for (int channel = 0; channel <= UINT8_MAX; channel++)
        if (rtemg_feedback_figures(feedback, (uint8_t)channel, &f))
            printf(" %d %u %.17g %.17g %.17g %.17g %.17g %u", channel, f.flags, f.amplitude_mv, f.stretch, f.fatigue,
                   f.mdf_hz, f.voluntary_rms_mv, f.fatigue_age_ms);
    puts("");
}

static int receive(void) {
    static rtemg_receiver receiver;
    rtemg_request r;
    for (int byte; (byte = getchar()) != EOF;) {
        if (!rtemg_receive(&receiver, (uint8_t)byte, &r)) continue;
        switch (r.type) {
            case RTEMG_QUERY: puts("Query"); break;
            case RTEMG_FEEDBACK: print_feedback(&r.feedback); break;
            case RTEMG_ARM: printf("Arm %u %u %u\n", r.sequence, r.token, r.watchdog_ms); break;
            case RTEMG_KEEP_ALIVE: printf("KeepAlive %u\n", r.sequence); break;
            case RTEMG_STOP: printf("Stop %u\n", r.sequence); break;
            case RTEMG_STIMULATE:
                printf("Stimulate %u %u %" PRIu32 " %u %" PRIu32 "\n", r.sequence, r.train.channel,
                       r.train.current_ua, r.train.width_us, r.train.rate_mhz);
        }
    }
    printf("bad %u\n", receiver.bad_frames);
    return 0;
}

static void put(uint8_t byte) { putchar(byte); }

/* A double holds every 32-bit number exactly. */
static double number(void) {
    double value;
    return scanf("%lf", &value) == 1 ? value : 0;
}

static char *word(char text[100]) { return scanf("%99s", text) == 1 ? text : strcpy(text, ""); }

static rtemg_train train(void) {
    rtemg_train result;
    result.channel = (uint8_t)number();
    result.current_ua = (uint32_t)number();
    result.width_us = (uint16_t)number();
    result.rate_mhz = (uint32_t)number();
    return result;
}

static bool send_description(rtemg_sender *sender, uint32_t counter) {
    static char name[100], labels[256][100];
    static rtemg_channel channels[256];
    static rtemg_description description = {.name = name, .channels = channels};
    sender->description = &description;
    sender->boot = (uint8_t)number();
    word(name);
    description.sample_rate_hz = (float)number();
    description.format = (rtemg_format)number();
    description.channel_count = (uint8_t)number();
    for (int i = 0; i < description.channel_count; i++) {
        channels[i].label = word(labels[i]);
        channels[i].mv_per_count = (float)number();
        channels[i].zero_count = (int32_t)number();
    }
    return rtemg_send_description(sender, counter);
}

static bool send_samples(rtemg_sender *sender, uint32_t counter) {
    static union { int16_t i16[4096]; int32_t i32[4096]; float f32[4096]; } values;
    const uint16_t samples = (uint16_t)number();
    for (int i = 0; i < samples * sender->description->channel_count && i < 4096; i++) {
        if (sender->description->format == RTEMG_INT16) values.i16[i] = (int16_t)number();
        else if (sender->description->format == RTEMG_INT32) values.i32[i] = (int32_t)number();
        else values.f32[i] = (float)number();
    }
    return rtemg_send_samples(sender, counter, &values, samples);
}

/* Each line is a frame's name, its counter, sequence or token, and its other fields. Exits 1 on a refusal. */
static int send(void) {
    rtemg_sender sender = {.put = put};
    char kind[100], text[100];
    bool sent = true;
    while (sent && *word(kind)) {
        const uint32_t first = (uint32_t)number();
        if (!strcmp(kind, "Description")) {
            sent = send_description(&sender, first);
        } else if (!strcmp(kind, "Samples")) {
            sent = send_samples(&sender, first);
        } else if (!strcmp(kind, "Message")) {
            sent = rtemg_send_message(&sender, word(text));
        } else if (!strcmp(kind, "Sync")) {
            const rtemg_train dose = train();
            rtemg_send_sync(&sender, first, &dose);
        } else if (!strcmp(kind, "Ack")) {
            const rtemg_result result = (rtemg_result)number();
            rtemg_send_ack(&sender, (uint16_t)first, result, (uint16_t)number());
        } else {
            const bool armed = number() != 0;
            const rtemg_fault fault = (rtemg_fault)number();
            const rtemg_train settings = train();
            rtemg_send_status(&sender, armed, fault, (uint16_t)first, &settings);
        }
    }
    return !sent;
}

int main(int argc, char **argv) { return argc == 2 && !strcmp(argv[1], "send") ? send() : receive(); }
