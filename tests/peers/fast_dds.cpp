// A ROS 2 peer on Fast DDS, with its default settings, driven by lines of text.
//   pub TOPIC          each line "SEC NANOSEC JOINT POSITION JOINT POSITION ..." is a JointState
//   raw TOPIC TYPE     each line is a message in hexadecimal
//   sub TOPIC TYPE     prints a line of JSON for each message, reliably
// It prints "matched" when the other end is there.
#include <fastcdr/Cdr.h>

#include <chrono>
#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>
#include <iostream>
#include <sstream>
#include <thread>

using namespace eprosima::fastdds::dds;
using eprosima::fastcdr::Cdr;
using eprosima::fastrtps::rtps::SerializedPayload_t;
using std::string, std::vector;

struct Bytes : TopicDataType {
  explicit Bytes(const string &name) {
    setName(name.c_str());
    m_typeSize = 1024;
    m_isGetKeyDefined = false;
  }
  bool serialize(void *data, SerializedPayload_t *payload) override {
    payload->length = static_cast<string *>(data)->copy((char *)payload->data, payload->max_size);
    return true;
  }
  bool deserialize(SerializedPayload_t *payload, void *data) override {
    static_cast<string *>(data)->assign((char *)payload->data, payload->length);
    return true;
  }
  std::function<uint32_t()> getSerializedSizeProvider(void *data) override {
    return [data] { return static_cast<string *>(data)->size(); };
  }
  void *createData() override { return new string; }
  void deleteData(void *data) override { delete static_cast<string *>(data); }
  bool getKey(void *, InstanceHandle_t *, bool) override { return false; }
};

string joint_state(const string &line) {
  std::istringstream in(line);
  int32_t sec;
  uint32_t nanosec;
  vector<string> names;
  vector<double> positions, none;
  in >> sec >> nanosec;
  for (string name, position; in >> name >> position;) {
    names.push_back(name);
    positions.push_back(std::stod(position));
  }
  eprosima::fastcdr::FastBuffer buffer;
  Cdr cdr(buffer, Cdr::DEFAULT_ENDIAN, Cdr::DDS_CDR);
  cdr.serialize_encapsulation();
  cdr << sec << nanosec << string("base") << names << positions << none << none;
  return string(buffer.getBuffer(), cdr.getSerializedDataLength());
}

string from_hexadecimal(const string &line) {
  string bytes;
  for (size_t i = 0; i < line.size(); i += 2) bytes += std::stoi(line.substr(i, 2), nullptr, 16);
  return bytes;
}

template <class T> T next(Cdr &cdr) {
  T value;
  cdr >> value;
  return value;
}

// Everything is printed as text, since JSON has no NaN.
template <class T> void print(const char *key, const vector<T> &values) {
  std::cout << '"' << key << "\":[";
  for (size_t i = 0; i < values.size(); i++) std::cout << (i ? ",\"" : "\"") << values[i] << '"';
  std::cout << "],";
}

void print_message(string &bytes, const string &type) {
  eprosima::fastcdr::FastBuffer buffer(bytes.data(), bytes.size());
  Cdr cdr(buffer, Cdr::DEFAULT_ENDIAN, Cdr::DDS_CDR);
  cdr.read_encapsulation();
  std::cout << '{';
  if (type.find("JointState") != string::npos) {
    int64_t sec = next<int32_t>(cdr);
    print<int64_t>("stamp", {sec * 1000000000 + next<uint32_t>(cdr)});
    print<string>("frame_id", {next<string>(cdr)});
    print("name", next<vector<string>>(cdr));
    for (auto key : {"position", "velocity", "effort"}) print(key, next<vector<double>>(cdr));
  } else if (type.find("Float64MultiArray") != string::npos) {
    for (auto count = next<uint32_t>(cdr); count--;) {
      print<string>("label", {next<string>(cdr)});
      next<std::array<uint32_t, 2>>(cdr);
    }
    next<uint32_t>(cdr);
    print("data", next<vector<double>>(cdr));
  } else {  // who is in a participant, with the ids of Humble or of a later release
    const char *release = getenv("ROS_DISTRO");
    cdr.jump(release && string(release) != "humble" ? 16 : 24);
    next<uint32_t>(cdr);
    print<string>("node", {next<string>(cdr), next<string>(cdr)});
  }
  std::cout << "\"size\":" << bytes.size() << '}' << std::endl;
}

template <class Status, class Ask> void await_match(Ask ask) {
  for (Status status; ask(status), !status.current_count;)
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  std::cout << "matched" << std::endl;
}

int main(int count, char **arguments) {
  string role = arguments[1], name = arguments[2];
  string type = count > 3 ? arguments[3] : "sensor_msgs::msg::dds_::JointState_";
  const char *domain = getenv("ROS_DOMAIN_ID");
  auto factory = DomainParticipantFactory::get_instance();
  auto participant = factory->create_participant(domain ? atoi(domain) : 0, PARTICIPANT_QOS_DEFAULT);
  TypeSupport(new Bytes(type)).register_type(participant);
  auto topic = participant->create_topic(name, type, TOPIC_QOS_DEFAULT);
  std::cout.precision(17);
  if (role == "sub") {
    DataReaderQos qos;
    qos.reliability().kind = RELIABLE_RELIABILITY_QOS;
    qos.history().kind = KEEP_ALL_HISTORY_QOS;
    if (name == "ros_discovery_info") qos.durability().kind = TRANSIENT_LOCAL_DURABILITY_QOS;
    auto reader = participant->create_subscriber({})->create_datareader(topic, qos);
    await_match<SubscriptionMatchedStatus>([&](auto &s) { reader->get_subscription_matched_status(s); });
    string bytes;
    for (SampleInfo info; reader->wait_for_unread_message({600, 0});)
      while (reader->take_next_sample(&bytes, &info) == ReturnCode_t::RETCODE_OK)
        if (info.valid_data) print_message(bytes, type);
  } else {
    DataWriterQos qos;
    qos.durability().kind = VOLATILE_DURABILITY_QOS;
    auto writer = participant->create_publisher({})->create_datawriter(topic, qos);
    std::cout << "ready" << std::endl;
    await_match<PublicationMatchedStatus>([&](auto &s) { writer->get_publication_matched_status(s); });
    for (string line; std::getline(std::cin, line);) {
      string bytes = role == "raw" ? from_hexadecimal(line) : joint_state(line);
      writer->write(&bytes);
    }
  }
  participant->delete_contained_entities();
  factory->delete_participant(participant);
}
