<?xml version="1.0" encoding="UTF-8"?>
<!-- Subscribes to b.example, and must hear of its price of 2 and then of 0.5. -->
<scenario name="subscriber">
  <send retrans="500"><![CDATA[
      SUBSCRIBE sip:directory@[remote_ip] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:pbx@a.example>;tag=[pid]
      To: <sip:directory@[remote_ip]>
      Call-ID: [call_id]
      CSeq: 1 SUBSCRIBE
      Contact: <sip:pbx@[local_ip]:[local_port]>
      Event: service-discovery
      Content-Type: application/xml
      Content-Length: [len]

      <ssd><xpath>/rdd/@provider = 'b.example'</xpath></ssd>
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="price=.2. per" search_in="body" check_it="true" assign_to="body"/></action>
  </recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
  <nop><action><exec command="touch subscribed"/></action></nop>
  <recv request="NOTIFY">
    <action><ereg regexp="price=.0.5. per" search_in="body" check_it="true" assign_to="body"/></action>
  </recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
  <Reference variables="body"/>
</scenario>
